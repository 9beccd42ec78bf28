"""CEINMS's hybrid mode, through the solvers of `assisted`."""

from dataclasses import replace
from functools import partial
from xml.etree.ElementTree import Element

import numpy as np
from scipy import sparse

from nmsgarment.ceinms.document import Document
from nmsgarment.ceinms.files import CeinmsSubject, InputData
from nmsgarment.ceinms.model import MuscleModel, Values, growing_filter, online_velocity
from nmsgarment.muscle.kernels.loops import DIFFERENCES, PASSIVE
from nmsgarment.torque.assisted import newton
from nmsgarment.torque.assisted.method import solve, triplets

NOTE = (
    "Hybrid mode tracks inverse dynamics, so its torque is no prediction. It looks ahead, where CEINMS anneals frame "
    "by frame, so its excitations differ from CEINMS's."
)
SOLVERS = ("newton", "ipopt")
_MEMORY_FRAMES = 80


def adjusted(
    file: Document,
    element: Element,
    model: MuscleModel,
    subject: CeinmsSubject,
    trial: InputData,
    solver: str,
    iterations: int,
) -> tuple[np.ndarray, list[str]]:
    """Return the trial's excitations after they are adjusted to track its torque, and notes for the user.

    `element` is the <hybrid> of the execution `file`.
    """
    if model.piecewise or not model.online:
        raise file.error("<hybrid> is not supported with <piecewise> or <offline>", "Use <exponential> and <online>.")
    joints = file.words("dofSet", element) or list(trial.moment_arms_m)
    absent = [joint for joint in joints if joint not in trial.torque_nm]
    if absent:
        raise trial.document.error(f"<hybrid> has no torque of {absent[0]} to track", "Give <externalTorquesFile>.")
    to_adjust = file.words("adjustMTUs", element)
    to_synthesise = file.words("synthMTUs", element)
    unknown = [name for name in to_adjust + to_synthesise if name not in subject.muscles]
    if unknown:
        raise file.error(f"the subject has no muscle {unknown[0]}", "Correct the name.")
    adjust = np.isin(subject.muscles, to_adjust)
    synthesise = np.isin(subject.muscles, to_synthesise)
    torque_weight = file.number("alpha", element)
    effort_weight = file.number("beta", element)
    change_weights = file.number("gamma", element) * adjust.astype(float)
    file.skip("algorithm", element)

    values = subject.values
    frames = len(trial.lengths)
    # Release 0.9 weighs the size of a change, and the later one its square. IPOPT needs the square.
    squares = model.pulls_only or solver == "ipopt"
    problem = newton.Tracking(
        moment_arms_m=np.stack([trial.moment_arms_m[joint] for joint in joints], axis=-1),
        torque_nm=np.column_stack([trial.torque_nm[joint] for joint in joints]),
        measured=trial.excitation[-frames:],
        free=adjust | synthesise,
        torque_weights=np.full(len(joints), torque_weight),
        change_weights=change_weights if squares else np.zeros(len(adjust)),
        effort_weights=np.full(len(adjust), effort_weight),
        smoothness=0,
        iterations=iterations,
    )
    said = [NOTE]
    if solver == "ipopt":
        found = _by_ipopt(problem, model, values, trial)
    else:
        forces = partial(_forces, model, values, trial)
        found, settled = newton.track(problem, forces, _MEMORY_FRAMES, None if squares else change_weights)
        if not settled:
            said.append(f"It had not settled in {iterations} steps, and this is its best. --iterations allows more.")
    return np.vstack([trial.excitation[:-frames], found]), said


def _forces(model: MuscleModel, values: Values, trial: InputData, batch: np.ndarray, first: int) -> np.ndarray:
    """Return the forces for excitations (batch, frame, muscle) that start at the trial's frame `first`.

    The batch runs as that many copies of the muscles.
    """
    count, frames, muscles = batch.shape
    # Only a window at the trial's start is led in by the EMG from before the first frame.
    earlier = trial.excitation[:0] if first else trial.excitation[: -len(trial.lengths)]
    excitation = np.vstack([np.tile(earlier, count), batch.swapaxes(0, 1).reshape(frames, -1)])
    lengths_m = np.tile(trial.lengths.data[first : first + frames], count)
    lengths = replace(trial.lengths, data=lengths_m, channels=trial.lengths.channels * count, unit="m")
    force_n = model.run({name: np.tile(array, count) for name, array in values.items()}, excitation, lengths).force_n
    return force_n.reshape(frames, count, muscles).swapaxes(0, 1)


def _by_ipopt(problem: newton.Tracking, model: MuscleModel, values: Values, trial: InputData) -> np.ndarray:
    """Return the excitations that IPOPT finds, with CEINMS's filters written out as sparse matrices."""
    start = model.run(values, trial.excitation, trial.lengths)
    frames = len(trial.lengths)
    lag = [
        growing_filter([np.convolve([1, c1], [1, c2])], frames)
        for c1, c2 in zip(values["c1"], values["c2"], strict=True)
    ]
    gains = (1 + values["c1"]) * (1 + values["c2"])
    operators = {
        "lag": lag,
        "feed": [gain * sparse.eye_array(frames) for gain in gains],
        "velocity": [growing_filter(DIFFERENCES, frames)] * len(lag),
        "reported": [online_velocity(frames)] * len(lag),
    }
    curves = [{"knots": curve.x.tolist(), "pieces": curve.c.T.tolist()} for curve in model.curves.splines]
    curves[PASSIVE]["knots"] = (model.curves.splines[PASSIVE].x - 1).tolist()  # the kernels' passive curve takes strain
    # What the filter remembers from before the first frame
    lagged = np.column_stack([matrix @ neural for matrix, neural in zip(lag, start.neural.T, strict=True)])
    rest = lagged - gains * problem.measured
    request = triplets(operators) | vars(problem)
    request |= {
        "model": {"curves": curves, "elastic": model.elastic, "rules": model.curves.rules.tolist()},
        "constants": model.constants(values, trial.lengths.rate_hz),
        "shape_factors": values["shapeFactor"],
        "lengths_m": trial.lengths.data,
        "start_neural": start.neural,
        "start_reach": start.reach,
        "rest": rest,
    }

    def torque_nm(excitation: np.ndarray) -> np.ndarray:
        whole = np.vstack([trial.excitation[:-frames], excitation])
        force_n = replace(model, pulls_only=False).run(values, whole, trial.lengths).force_n
        return np.einsum("tu,tuj->tj", force_n, problem.moment_arms_m)

    return solve(request, torque_nm)
