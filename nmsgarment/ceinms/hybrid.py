"""CEINMS's hybrid mode, through the solvers of `assisted`."""

from dataclasses import replace
from functools import partial
from xml.etree.ElementTree import Element

import numpy as np
from scipy import sparse

from nmsgarment.ceinms.document import Document
from nmsgarment.ceinms.files import CeinmsSubject, InputData
from nmsgarment.ceinms.model import MuscleModel, Values, growing_filter, online_velocity
from nmsgarment.muscle.kernels.loops import DIFFERENCES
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
    """The trial's excitations after tracking, and what there is to say."""
    if model.piecewise or not model.online:
        raise file.error("<hybrid> is not supported with <piecewise> or <offline>", "Use <exponential> and <online>.")
    joints = file.words("dofSet", element) or list(trial.moment_arms_m)
    if absent := [joint for joint in joints if joint not in trial.torque_nm]:
        raise trial.document.error(f"<hybrid> has no torque of {absent[0]} to track", "Give <externalTorquesFile>.")
    named = {name: file.words(name, element) for name in ("adjustMTUs", "synthMTUs")}
    if unknown := [name for listed in named.values() for name in listed if name not in subject.muscles]:
        raise file.error(f"the subject has no muscle {unknown[0]}", "Correct the name.")
    adjust, synthesise = (np.isin(subject.muscles, listed) for listed in named.values())
    alpha, beta, gamma = (file.number(name, element) for name in ("alpha", "beta", "gamma"))
    file.skip("algorithm", element)

    values, frames = subject.values, len(trial.lengths)
    # Release 0.9 weighs the size of a change, and the later one its square. IPOPT needs the square.
    squares, of_emg = model.pulls_only or solver == "ipopt", gamma * adjust.astype(float)
    problem = newton.Tracking(
        moment_arms_m=np.stack([trial.moment_arms_m[joint] for joint in joints], axis=-1),
        torque_nm=np.column_stack([trial.torque_nm[joint] for joint in joints]),
        measured=trial.excitation[-frames:],
        free=adjust | synthesise,
        torque_weights=np.full(len(joints), alpha),
        change_weights=of_emg * squares,
        effort_weights=np.full(len(adjust), beta),
        smoothness=0,
        iterations=iterations,
    )
    if solver == "ipopt":
        found, settled = _by_ipopt(problem, model, values, trial), True
    else:
        forces = partial(_forces, model, values, trial)
        found, settled = newton.track(problem, forces, _MEMORY_FRAMES, of_emg * (not squares))
    said = [NOTE] + [f"It had not settled in {iterations} steps, and this is its best. --iterations allows more."] * (
        not settled
    )
    return np.vstack([trial.excitation[:-frames], found]), said


def _forces(model: MuscleModel, values: Values, trial: InputData, batch: np.ndarray, first: int) -> np.ndarray:
    """The batch runs as that many copies of the muscles."""
    count, frames, muscles = batch.shape
    earlier = trial.excitation[: 0 if first else -len(trial.lengths)]
    excitation = np.vstack([np.tile(earlier, count), batch.swapaxes(0, 1).reshape(frames, -1)])
    lengths_m = np.tile(trial.lengths.data[first : first + frames], count)
    lengths = replace(trial.lengths, data=lengths_m, channels=trial.lengths.channels * count, unit="m")
    force_n = model.run({name: np.tile(array, count) for name, array in values.items()}, excitation, lengths).force_n
    return force_n.reshape(frames, count, muscles).swapaxes(0, 1)


def _by_ipopt(problem: newton.Tracking, model: MuscleModel, values: Values, trial: InputData) -> np.ndarray:
    start, measured, frames = model.run(values, trial.excitation, trial.lengths), problem.measured, len(trial.lengths)
    lag = [
        growing_filter([np.convolve([1, c1], [1, c2])], frames)
        for c1, c2 in zip(values["c1"], values["c2"], strict=True)
    ]
    gains = (1 + values["c1"]) * (1 + values["c2"])
    operators = {"lag": lag, "feed": [gain * sparse.eye_array(frames) for gain in gains]}
    operators |= {
        "velocity": [growing_filter(DIFFERENCES, frames)] * len(lag),
        "reported": [online_velocity(frames)] * len(lag),
    }
    curves = [{"knots": curve.x.tolist(), "pieces": curve.c.T.tolist()} for curve in model.curves.splines]
    curves[2]["knots"] = (model.curves.splines[2].x - 1).tolist()  # the kernels' passive curve takes strain
    request = (
        triplets(operators)
        | vars(problem)
        | {
            "model": {"curves": curves, "elastic": model.elastic, "rules": model.curves.rules.tolist()},
            "constants": model.constants(values, trial.lengths.rate_hz),
            "shape_factors": values["shapeFactor"],
            "lengths_m": trial.lengths.data,
            "start_neural": start.neural,
            "start_reach": start.reach,
            # What the filter remembers from before the first frame
            "rest": np.column_stack([matrix @ u for matrix, u in zip(lag, start.neural.T, strict=True)])
            - gains * measured,
        }
    )

    def torque_nm(excitation: np.ndarray) -> np.ndarray:
        whole = np.vstack([trial.excitation[:-frames], excitation])
        force_n = replace(model, pulls_only=False).run(values, whole, trial.lengths).force_n
        return np.einsum("tu,tuj->tj", force_n, problem.moment_arms_m)

    return solve(request, torque_nm)
