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
from nmsgarment.signals.gaps import complete
from nmsgarment.subject.inputs import TorqueInputs
from nmsgarment.torque.assisted import newton
from nmsgarment.torque.hill import Hill

_AGREEMENT = 0.02  # of the torque's range, between the solver's muscles and the layer's
_MEMORY_FRAMES = 35


class AssistedSettings(PresetSettings):
    method = "assisted"
    torque_weight: PositiveFloat
    unmeasured_weight: PositiveFloat
    smoothness: NonNegativeFloat
    iterations: PositiveInt
    solver: Literal["newton", "ipopt"]


class Assisted(Hill):
    settings: AssistedSettings
    tracks = True

    @classmethod
    def keeps_unmeasured(cls, hill: HillSettings) -> bool:
        return True

    def stream(self, *, lag_s: float) -> NoReturn:
        """Refuse to run live, since there is no inverse dynamics to track."""
        raise InputError("this model does not run live", "Calibrate `hill`, `fused` or `hybrid`.")

    def _simulate(self, interval: TorqueInputs, whole: TorqueInputs) -> dict[str, Any]:
        if whole.reference is None:
            raise InputError("`assisted` tracks inverse dynamics, and this trial has none", "Use `hill` or `hybrid`.")
        envelopes, lengths, arms = intervals.arrays(interval, self.drive.signals, self.mtus)
        measured = self.model.excitation(envelopes)
        torque_nm, excitation = whole.reference.at(interval.envelopes.time_s), measured.copy()
        if len(known := np.flatnonzero(complete(torque_nm))):
            span = slice(max(0, known[0] - round(intervals.LEAD_IN_S * interval.envelopes.rate_hz)), known[-1] + 1)
            with progress.stage("Tracking inverse dynamics", 1):
                excitation[span] = self._track(*(array[span] for array in (measured, lengths, arms, torque_nm)))
        states = self.model.states(torch.tensor(excitation), torch.tensor(lengths))
        return self.fields(states, torch.tensor(arms)) | {"excitations": excitation, "measured_excitations": measured}

    def _track(self, measured: np.ndarray, lengths: np.ndarray, arms: np.ndarray, torque_nm: np.ndarray) -> np.ndarray:
        options, settings = self.settings, self.hill_settings
        layer = HillLayer(self.calibrated_muscles(), tendon=settings.tendon, curves=settings.curves)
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
        if options.solver == "ipopt":
            request = describe(layer, measured, lengths) | vars(problem)
            return solve(request, lambda excitation: layer(*map(torch.tensor, (excitation, lengths, arms))).numpy())

        def forces(batch: np.ndarray, first: int) -> np.ndarray:
            of_batch = torch.tensor(lengths[first : first + batch.shape[1]])
            return layer.states(torch.from_numpy(batch), of_batch).force_n.numpy()

        with one_thread():
            excitation, settled = newton.track(problem, forces, _MEMORY_FRAMES)
        if not settled:
            remedy = "Allow more `iterations` in [methods.assisted], or lower its `torque_weight`."
            raise SolverError(f"tracking the torque did not settle in {options.iterations} steps", remedy)
        return excitation


def solve(request: worker.Message, torque_nm: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The excitations. The solver's torque must be what `torque_nm`, on the Hill kernels, makes of them."""
    reply = worker.call("nmsgarment.torque.assisted.problem:track", request)
    ours_nm = torque_nm(reply["excitation"])
    if (np.abs(ours_nm - reply["torque_nm"]).max(axis=0) > _AGREEMENT * np.ptp(ours_nm, axis=0) + 0.1).any():
        raise SolverError(
            "IPOPT ended on muscle states that the Hill model does not reach", "Lower the weight on torque."
        )
    return reply["excitation"]


def describe(layer: HillLayer, excitation: np.ndarray, lengths_m: np.ndarray) -> worker.Message:
    """The layer's muscles for `tracking.track`, with their response to `excitation` as its start."""
    curves, frames = CURVES[layer.curves], len(excitation)
    values = np.array([[getattr(muscle, name) for muscle in layer.muscles] for name in PARAMETERS])
    of_activation, constants = autograd.split(autograd.constants_of(values, curves, 1 / layer.rate_hz))
    lags = np.empty((3, 1, *excitation.shape))
    autograd.run(loops.activate, np.ascontiguousarray(excitation[None]), of_activation, 0, lags)
    elastic = layer.tendon == "elastic"
    reach = autograd.solve(lags[2], np.ascontiguousarray(lengths_m[None]), constants, curves, elastic=elastic)[0, 0]
    lag, feed = [], []
    for delay, *weights, _ in of_activation:
        whole, share = int(delay), delay % 1
        lag.append(filter_matrix(np.convolve([1, -weights[0]], [1, -weights[3]]), frames))
        taps = np.convolve(np.convolve(weights[1:3], weights[4:6]), [0] * whole + [1 - share, share])
        feed.append(filter_matrix(taps, frames))
        lag[-1][0, 0], feed[-1][0, 0] = 1, 1  # the first frame is in its steady state
    return {
        "model": {"curves": layer.curves, "elastic": elastic, "rules": curves.rules.tolist()},
        "constants": constants,
        "shape_factors": of_activation[:, loops.SHAPE],
        "lengths_m": lengths_m,
        "measured": excitation,
        "start_neural": lags[1, 0],
        "start_reach": reach,
        "rest": np.zeros_like(excitation),
    } | triplets({"lag": lag, "feed": feed, "velocity": [filter_matrix([1, -1], frames)] * len(lag)})


def filter_matrix(taps: Sequence[float] | np.ndarray, frames: int) -> Any:
    """A causal filter on a signal that was constant before its first frame."""
    rows, back = np.divmod(np.arange(frames * len(taps)), len(taps))
    matrix = sparse.csr_array((np.asarray(taps, float)[back], (rows, (rows - back).clip(0))), (frames, frames))
    matrix.eliminate_zeros()
    return matrix.tolil()


def triplets(blocks: Mapping[str, Sequence[Any]]) -> dict[str, np.ndarray]:
    """One block per muscle, as rows of row, column and value."""
    whole = {name: sparse.block_diag(per_muscle, "coo") for name, per_muscle in blocks.items()}
    return {name: np.array([matrix.row, matrix.col, matrix.data]) for name, matrix in whole.items()}
