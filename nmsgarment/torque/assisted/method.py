"""EMG-assisted torque: the smallest change to the excitations that tracks inverse dynamics. It is no prediction."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NoReturn

import numpy as np
import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from scipy import sparse

from nmsgarment.calibration import intervals
from nmsgarment.calibration.settings import HillSettings
from nmsgarment.errors import InputError, SolverError
from nmsgarment.muscle.curves import CURVES
from nmsgarment.muscle.kernels import autograd, loops
from nmsgarment.muscle.layer import HillLayer
from nmsgarment.muscle.parameters import PARAMETERS
from nmsgarment.runtime import progress, worker
from nmsgarment.runtime.settings import PresetSettings
from nmsgarment.runtime.threads import one_thread
from nmsgarment.signals.gaps import any_known
from nmsgarment.subject.inputs import TorqueInputs, Trials
from nmsgarment.torque.assisted import newton
from nmsgarment.torque.hill import Hill

_AGREEMENT = 0.02  # of the torque's range, between the solver's muscles and the layer's
_MEMORY_FRAMES = 35  # how long an excitation is taken to affect the force


class AssistedSettings(PresetSettings):
    """The table [methods.assisted]."""

    method = "assisted"
    torque_weight: PositiveFloat
    unmeasured_weight: PositiveFloat
    smoothness: NonNegativeFloat
    iterations: PositiveInt
    solver: Literal["newton", "ipopt"]


class Assisted(Hill):
    """The method `assisted`. It is calibrated as `hill` is, and then tracks each trial's inverse dynamics."""

    settings: AssistedSettings
    tracks = fills_in = True
    runs_without_plates = False

    @classmethod
    def keeps_unmeasured(cls, hill: HillSettings) -> bool:
        """Keep the muscles without EMG, since the solver finds their excitations."""
        return True

    def fit(self, trials: Trials, *, seed: int) -> None:
        """Calibrate as `hill` does. With no EMG to calibrate on, take the typical muscles."""
        if self.signals:
            super().fit(trials, seed=seed)
            return
        self.keep_typical(trials)
        torque_nm = np.ma.masked_invalid(np.concatenate([reference.data for _, reference in trials]))
        self.state["variance"] = torque_nm.var(axis=0).filled(0)

    def stream(self, *, lag_s: float) -> NoReturn:
        """Refuse to run live, since there is no inverse dynamics to track."""
        raise InputError("this model does not run live", "Calibrate `hill`, `fused` or `hybrid`.")

    def _simulate(self, interval: TorqueInputs, whole: TorqueInputs) -> dict[str, Any]:
        """Run the muscles over one interval, with tracked excitations for as long as the reference lasts."""
        if whole.reference is None:
            raise InputError("`assisted` tracks inverse dynamics, and this trial has none", "Use `hill` or `hybrid`.")
        envelopes, lengths, arms = intervals.arrays(interval, self.drive.signals, self.mtus)
        measured = self.model.excitation(envelopes)
        torque_nm = whole.reference.at(interval.envelopes.time_s)
        excitation = measured.copy()
        known = np.flatnonzero(any_known(torque_nm))
        if len(known):
            lead_in = round(intervals.LEAD_IN_S * interval.envelopes.rate_hz)
            span = slice(max(0, known[0] - lead_in), known[-1] + 1)
            with progress.stage("Tracking inverse dynamics", 1):
                excitation[span] = self._track(measured[span], lengths[span], arms[span], torque_nm[span])
        states = self.model.states(torch.tensor(excitation), torch.tensor(lengths))
        fields = self.fields(self.model.layer, states, torch.tensor(lengths), torch.tensor(arms))
        # The torque is given, so it has no band. How the muscles share it is as uncertain as before.
        untracked = super()._simulate(interval, whole)
        if "force_margins" in untracked:
            fields["force_margins"] = untracked["force_margins"]
        return fields | {"excitations": excitation, "measured_excitations": measured}

    def _track(self, measured: np.ndarray, lengths: np.ndarray, arms: np.ndarray, torque_nm: np.ndarray) -> np.ndarray:
        """Find the excitations (time, MTU) near the `measured` ones that give this torque."""
        options = self.settings
        hill = self.hill_settings
        layer = HillLayer(self.calibrated_muscles(), tendon=hill.tendon, curves=hill.curves)
        unmeasured = np.isin(self.mtus, self.drive.unmeasured)
        problem = newton.Tracking(
            moment_arms_m=arms,
            torque_nm=torque_nm,
            measured=measured,
            free=np.ones(len(unmeasured), bool),
            torque_weights=options.torque_weight / self.state["variance"].clip(0.01),
            change_weights=np.where(unmeasured, options.unmeasured_weight, 1.0),
            effort_weights=np.zeros(len(unmeasured)),
            smoothness=options.smoothness,
            iterations=options.iterations,
        )

        def layer_torque_nm(excitation: np.ndarray) -> np.ndarray:
            return layer(torch.tensor(excitation), torch.tensor(lengths), torch.tensor(arms)).numpy()

        if options.solver == "ipopt":
            return solve(describe(layer, measured, lengths) | vars(problem), layer_torque_nm)

        def forces(batch: np.ndarray, first: int) -> np.ndarray:
            """Return the forces for a batch of excitations (batch, time, MTU) that start at frame `first`."""
            of_batch = torch.tensor(lengths[first : first + batch.shape[1]])
            return layer.states(torch.from_numpy(batch), of_batch).force_n.numpy()

        with one_thread():
            excitation, settled = newton.track(problem, forces, _MEMORY_FRAMES)
        if not settled:
            remedy = "Allow more `iterations` in [methods.assisted], or lower its `torque_weight`."
            raise SolverError(f"tracking the torque did not settle in {options.iterations} steps", remedy)
        return excitation


def solve(request: worker.Message, torque_nm: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Solve a tracking problem with IPOPT in a worker, and return the excitations.

    The solver's torque must agree with what `torque_nm`, which runs the Hill kernels, makes of those excitations.
    """
    reply = worker.call("nmsgarment.torque.assisted.problem:track", request)
    ours_nm = torque_nm(reply["excitation"])
    apart_nm = np.abs(ours_nm - reply["torque_nm"]).max(axis=0)
    allowed_nm = _AGREEMENT * np.ptp(ours_nm, axis=0) + 0.1
    if (apart_nm > allowed_nm).any():
        raise SolverError(
            "IPOPT ended on muscle states that the Hill model does not reach", "Lower the weight on torque."
        )
    return reply["excitation"]


def describe(layer: HillLayer, excitation: np.ndarray, lengths_m: np.ndarray) -> worker.Message:
    """Describe the layer's muscles for `problem.track`, with their response to `excitation` as its start."""
    curves = CURVES[layer.curves]
    elastic = layer.tendon == "elastic"
    values = np.array([[getattr(muscle, name) for muscle in layer.muscles] for name in PARAMETERS])
    of_activation, constants = autograd.split(autograd.constants_of(values, curves, 1 / layer.rate_hz))

    stages = np.empty((3, 1, *excitation.shape))  # both lags and the activation, for a batch of one
    autograd.run(loops.activate, np.ascontiguousarray(excitation[None]), of_activation, 0, stages)
    batched_m = np.ascontiguousarray(lengths_m[None])
    reach, *_ = autograd.solve(stages[loops.ACTIVATION], batched_m, constants, curves, elastic=elastic)
    return {
        "model": {"curves": layer.curves, "elastic": elastic, "rules": curves.rules.tolist()},
        "constants": constants,
        "shape_factors": of_activation[:, loops.SHAPE],
        "lengths_m": lengths_m,
        "measured": excitation,
        "start_neural": stages[loops.SLOW_LAG, 0],
        "start_reach": reach[0],
        "rest": np.zeros_like(excitation),
    } | triplets(_operators(of_activation, len(excitation)))


def _operators(of_activation: np.ndarray, frames: int) -> dict[str, list[Any]]:
    """Return each muscle's block of the operators that `problem.track` names, from its constants of activation."""
    lags, feeds = [], []
    for delay, fast_carry, fast_now, fast_before, slow_carry, slow_now, slow_before, _ in of_activation:
        lag = filter_matrix(np.convolve([1, -fast_carry], [1, -slow_carry]), frames)
        share = delay % 1
        delay_taps = [0] * int(delay) + [1 - share, share]
        input_taps = np.convolve([fast_now, fast_before], [slow_now, slow_before])
        feed = filter_matrix(np.convolve(input_taps, delay_taps), frames)
        lag[0, 0] = feed[0, 0] = 1  # the first frame is in its steady state
        lags.append(lag)
        feeds.append(feed)
    return {"lag": lags, "feed": feeds, "velocity": [filter_matrix([1, -1], frames)] * len(lags)}


def filter_matrix(taps: Sequence[float] | np.ndarray, frames: int) -> Any:
    """Return the sparse matrix of a causal filter, for a signal that was constant before its first frame."""
    rows, back = np.divmod(np.arange(frames * len(taps)), len(taps))
    columns = (rows - back).clip(0)
    matrix = sparse.csr_array((np.asarray(taps, float)[back], (rows, columns)), (frames, frames))
    matrix.eliminate_zeros()
    return matrix.tolil()


def triplets(blocks: Mapping[str, Sequence[Any]]) -> dict[str, np.ndarray]:
    """Join each operator's blocks, one per muscle, along the diagonal. Return it as rows of row, column and value."""
    whole = {name: sparse.block_diag(per_muscle, "coo") for name, per_muscle in blocks.items()}
    return {name: np.array([matrix.row, matrix.col, matrix.data]) for name, matrix in whole.items()}
