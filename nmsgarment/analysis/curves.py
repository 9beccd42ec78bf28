"""A trial's signals under anatomical names and signs, and their course over each gait cycle.

An angle is positive in flexion and dorsiflexion. A torque is positive in extension and plantar flexion, which bear the
body's weight. That holds for every model and either leg.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nmsgarment.analysis import loads, measures, muscles, strides
from nmsgarment.analysis.trial import AnalysedTrial
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.cycles import PERCENT, over_cycles
from nmsgarment.signals.gaps import settled
from nmsgarment.skeleton.coordinates import HIP, Coordinate
from nmsgarment.subject import anatomy
from nmsgarment.subject.movement import speeds

KEYS = ["subject", "side", "condition", "trial", "stride", "measure", "source"]
OUTCOME_COLUMNS = [*KEYS, "value", "group", "held_out"]
CURVE_COLUMNS = [*KEYS, "percent", "value", "group", "held_out"]


@dataclass(frozen=True)
class Signals:
    """What one source gives for a trial. Each series is None if the source lacks it.

    Attributes
    ----------
    joints : dict of str to Coordinate
        By the name, such as "knee" or "hip", that is its channel in `angles`, `torques`, `powers` and `co_contraction`.
    angles, torques, powers : TimeSeries or None
        In degrees, N·m and W.
    forces, loads : TimeSeries or None
        Of each muscle group, and of the knee's contact and the tendons, in N.
    co_contraction : TimeSeries or None
        From 0 to 1.
    """

    joints: dict[str, Coordinate]
    angles: TimeSeries | None
    torques: TimeSeries | None
    powers: TimeSeries | None
    forces: TimeSeries | None = None
    loads: TimeSeries | None = None
    co_contraction: TimeSeries | None = None


def by_source(trial: AnalysedTrial) -> dict[str, Signals]:
    """Gather the signals of inverse dynamics and of the estimate, as far as the trial has them."""
    kinematics = trial.series.get("kinematics")
    if not (kinematics and trial.coordinates):
        return {}
    hip = Coordinate(HIP, trial.side)
    joints = {joint.label.removesuffix("_flexion"): joint for joint in (*trial.coordinates, hip)}
    angles = _of_joints(kinematics, {joint.name: (label, np.degrees(joint.sign)) for label, joint in joints.items()})

    def of_torque(torque: TimeSeries) -> Signals:
        torques = _of_joints(torque, {joint.moment: (label, joint.shown_sign) for label, joint in joints.items()})
        return Signals(joints, angles, torques, _powers(torques, angles))

    found = {}
    if trial.series.get("inverse_dynamics"):
        found[measures.INVERSE_DYNAMICS] = of_torque(trial.series["inverse_dynamics"])
    if trial.series.get("torque"):
        found[measures.ESTIMATE] = _with_muscles(of_torque(settled(trial.series["torque"])), trial)
    return found


def over_the_cycle(trial: AnalysedTrial) -> tuple[list[int], dict[tuple[str, str], np.ndarray]]:
    """Return the numbers of the trial's strides, and by measure and source their curves as (stride, percent)."""
    cycles = [stride for stride in strides.of_trial(trial) if np.isfinite(stride.cycle_s)]
    spans_s = [(stride.start_s, stride.start_s + stride.cycle_s) for stride in cycles]
    found = {}
    for source, signals in by_source(trial).items():
        for series in _named(signals, trial.mass_kg or np.nan):
            values = over_cycles(series, spans_s)
            for index, measure in enumerate(series.channels):
                if np.isfinite(values[..., index]).any():
                    found[measure, source] = values[..., index]
    return [stride.number for stride in cycles], found


def table(trial: AnalysedTrial, most_strides: int | None = None) -> pd.DataFrame:
    """Return the trial's rows of curves.csv. Of more than `most_strides`, that many are kept, evenly spread."""
    numbers, curves = over_the_cycle(trial)
    if not curves:
        return pd.DataFrame(columns=CURVE_COLUMNS)
    kept = np.linspace(0, len(numbers) - 1, min(len(numbers), most_strides or len(numbers))).round().astype(int)
    values = np.stack([cycles[kept] for cycles in curves.values()], axis=1)
    stride, curve, percent = np.nonzero(np.isfinite(values))
    names = np.array(list(curves), object)
    rows = {"stride": np.array(numbers)[kept][stride], "measure": names[curve, 0], "source": names[curve, 1]}
    rows |= {"percent": PERCENT.astype(int)[percent], "value": values[stride, curve, percent]}
    return labelled(pd.DataFrame(rows), trial)[CURVE_COLUMNS]


def labelled(rows: pd.DataFrame, trial: AnalysedTrial) -> pd.DataFrame:
    """Add the columns that say whose trial the rows are of."""
    person = {"subject": trial.subject, "side": trial.side, "group": trial.group}
    return rows.assign(**person, condition=trial.condition, trial=trial.name, held_out=trial.held_out)


def _of_joints(series: TimeSeries, wanted: dict[str, tuple[str, float]]) -> TimeSeries | None:
    """Keep those channels that the series has. `wanted` gives each its new name and a factor."""
    present = [channel for channel in wanted if channel in series.channels]
    if not present:
        return None
    names, factors = zip(*(wanted[channel] for channel in present), strict=True)
    return replace(series, data=series.select(present).data * factors, channels=names, unit="")


def _powers(torques: TimeSeries | None, angles: TimeSeries | None) -> TimeSeries | None:
    """Multiply each torque by its joint's angular velocity. Power is positive while the muscles generate it."""
    joints = [joint for joint in torques.channels if joint in angles.channels] if torques and angles else []
    if not (torques and angles and joints):
        return None
    flexing = angles.select(joints)
    extending_rad_s = replace(flexing, data=-np.radians(speeds(flexing))).at(torques.time_s)
    return replace(torques, data=torques.select(joints).data * extending_rad_s, channels=tuple(joints))


def _with_muscles(signals: Signals, trial: AnalysedTrial) -> Signals:
    """Add what a method with muscles gives, without the frames in which they start up."""
    if not trial.series.get("muscle_forces"):
        return signals
    forces = settled(trial.series["muscle_forces"])
    is_started = np.isfinite(forces.data).all(axis=1, keepdims=True)
    of_mtus = [anatomy.anatomical_group(mtu) for mtu in forces.channels]
    groups = tuple(dict.fromkeys(of_mtus))
    summed = replace(forces, data=forces.data @ np.equal.outer(of_mtus, groups), channels=groups)

    inside = loads.joint_loads(trial)
    if inside:
        names = tuple(channel.rpartition("_")[0] for channel in inside.channels)
        inside = replace(inside, data=np.where(is_started, inside.data, np.nan), channels=names)
    shares = muscles.co_contraction(trial)
    if shares:
        wanted = {f"{joint.name}_co_contraction": (label, 1.0) for label, joint in signals.joints.items()}
        shares = _of_joints(settled(shares), wanted)
    return replace(signals, forces=summed, loads=inside, co_contraction=shares)


def _named(signals: Signals, mass_kg: float) -> list[TimeSeries]:
    """Return each series with the names and the units of curves.csv."""
    directions = {label: joint.ways[0] for label, joint in signals.joints.items()}
    opposites = {label: joint.ways[1] for label, joint in signals.joints.items()}
    kinds = [
        (signals.angles, directions, "deg"),
        (signals.torques, opposites, "nm_kg"),
        (signals.powers, {}, "power_w_kg"),
        (signals.forces, {}, "force_n_kg"),
        (signals.loads, {}, "n_kg"),
        (signals.co_contraction, {}, "co_contraction"),
    ]
    found = []
    for series, stems, ending in kinds:
        if series:
            names = tuple(f"{stems.get(channel, channel)}_{ending}" for channel in series.channels)
            data = series.data / mass_kg if ending.endswith("_kg") else series.data
            found.append(replace(series, data=data, channels=names))
    return found
