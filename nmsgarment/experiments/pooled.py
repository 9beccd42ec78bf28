"""Several studies' trials as arrays of one shape, for a user's own training across people."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmsgarment.calibration import intervals
from nmsgarment.errors import InputError
from nmsgarment.evaluation.result import Result
from nmsgarment.muscle.parameters import PARAMETERS, Muscle
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import bridge
from nmsgarment.study import fitting, prediction
from nmsgarment.study.session import Session
from nmsgarment.study.stages import torque as torque_stage
from nmsgarment.study.stages.choice import Choice
from nmsgarment.study.stages.fitted import FittedModel
from nmsgarment.subject import anatomy
from nmsgarment.subject.inputs import TorqueInputs
from nmsgarment.torque.hill import Hill

Arrays = dict[str, Any]  # by name: an array, or a table of arrays


@dataclass(frozen=True)
class Stretch:
    """One unbroken interval of a trial, on the envelopes' clock, with the trial that it is cut from."""

    trial: str
    interval: TorqueInputs
    whole: TorqueInputs
    reference: TimeSeries
    stance: np.ndarray


@dataclass(frozen=True)
class PooledStudy:
    """One study with its calibrated `hill`, which gives the EMG's scale, the muscles and the baselines."""

    session: Session
    model: FittedModel
    hill: Hill
    stretches: list[Stretch]

    @classmethod
    def of(cls, session: Session, uses: Sequence[str], envelopes: str | None, seed: int) -> "PooledStudy":
        """Work out the trials of those uses. A garment is read by `cnn` unless a method is named, as for `hybrid`."""
        config = session.config
        envelopes = envelopes or config.methods.envelopes or ("cnn" if config.garment else None)
        model = fitting.fit(session, Choice(envelopes, "hill", seed=seed), ("calibrate", *uses))
        if not isinstance(model.torque, Hill) or model.envelopes is None:
            raise InputError("it has no EMG", "Leave this study out.", session.recordings.study_path)
        stretches = []
        for use in uses:
            measured = session.measured(model.envelopes, use)
            pairs = torque_stage.examples(model.manifest, measured)
            for entry, trial, (inputs, reference) in zip(session.moving(use), measured, pairs, strict=True):
                for interval in intervals.intervals(inputs):
                    stretches.append(Stretch(entry.name, interval, inputs, reference, trial.reference.stance))
        session.recordings.kept_emg.clear()  # or all subjects' raw signals would add up
        return cls(session, model, model.torque, stretches)

    def result(self, trial: str) -> Result:
        """Predict a trial by `hill`."""
        entry = next(entry for entry in self.session.config.trial if entry.name == trial)
        return prediction.predict(self.model, self.session, entry)


@dataclass(frozen=True)
class Axes:
    """The signals, muscles, joints and garments that any of the studies has, in the order of the arrays.

    A muscle has its name in gait2392 with no side, and the values of the first study that has it.
    """

    signals: tuple[str, ...]
    muscles: tuple[Muscle, ...]
    joints: tuple[str, ...]
    grids: dict[str, tuple[int, int]]  # by garment: its rows and columns

    @classmethod
    def of(cls, studies: Sequence[PooledStudy]) -> "Axes":
        """Unite the studies' axes. Refuse two garments of one name and two sizes."""
        muscles: dict[str, Muscle] = {}
        grids: dict[str, tuple[int, int]] = {}
        for study in studies:
            for muscle in study.hill.subject.scaled_muscles():
                name = anatomy.usual_name(muscle.name)
                muscles.setdefault(name, replace(muscle, name=name))
            for garment, network in study.hill.context.networks.items():
                size = network.layout.rows, network.layout.columns
                if grids.setdefault(garment, size) != size:
                    cause = f"its garment '{garment}' has another size than in an earlier study"
                    raise InputError(cause, "Give each kind of garment a name.", study.session.recordings.study_path)
        signals = dict.fromkeys(signal for study in studies for signal in study.hill.signals)
        joints = dict.fromkeys(stem for study in studies for stem in study.hill.stems)
        return cls(tuple(signals), tuple(muscles.values()), tuple(joints), grids)

    def of_subject(self, study: PooledStudy) -> Arrays:
        """Return what a study's windows share. A muscle that it lacks has stand-in values, and no drive."""
        hill = study.hill
        signals, muscles, _ = self._placing(study)
        own = {anatomy.usual_name(muscle.name): muscle for muscle in hill.subject.scaled_muscles()}
        theirs = [own.get(muscle.name, muscle) for muscle in self.muscles]
        return {
            "parameters": {name: np.array([getattr(muscle, name) for muscle in theirs], float) for name in PARAMETERS},
            "drive": signals.T @ hill.drive.matrix() @ muscles,
            "has_signal": signals.any(axis=0),
            "has_muscle": muscles.any(axis=0),
            "has_grid": {garment: np.array(garment in hill.context.networks) for garment in self.grids},
            "mass_kg": np.array(hill.context.mass_kg),
        }

    def of_frames(self, study: PooledStudy, stretch: Stretch) -> Arrays:
        """Return the arrays of a stretch that start with time. What is not known is 0."""
        hill, time_s = study.hill, stretch.interval.envelopes.time_s
        signals, muscles, joints = self._placing(study)
        envelopes, lengths_m, arms_m = intervals.arrays(stretch.interval, hill.signals, hill.mtus)
        resting_m = np.array([muscle.tendon_slack_length_m + muscle.optimal_fibre_length_m for muscle in self.muscles])
        reference_nm = stretch.reference.at(time_s)
        stance = replace(stretch.reference, data=stretch.stance[:, None].astype(float), channels=("stance",))
        grids = {garment: np.zeros((len(time_s), *size), np.float32) for garment, size in self.grids.items()}
        for garment, network in hill.context.networks.items():
            grids[garment][:] = network.layout.grid(_held(stretch.whole.images[garment], time_s))
        return {
            "envelopes": envelopes @ signals,
            "grid": grids,
            "angles": _held(stretch.whole.leg, time_s),
            "lengths": np.where(muscles.any(axis=0), lengths_m @ muscles, resting_m),
            "moment_arms": muscles.T @ arms_m @ joints,
            "reference": np.nan_to_num(reference_nm) @ joints,
            "mask": np.isfinite(reference_nm) @ abs(joints) > 0,
            "stance": stance.at(time_s)[:, 0] > 0.5,
        }

    def as_in_study(self, study: PooledStudy, torque_nm: np.ndarray) -> np.ndarray:
        """Turn torques (time, joint) on these axes into the study's own joints and signs."""
        return torque_nm @ self._placing(study)[2].T

    def _placing(self, study: PooledStudy) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the matrices from a study's signals, muscles and joints to these. The last also turns the signs."""
        hill = study.hill
        names = [anatomy.usual_name(mtu) for mtu in hill.mtus]
        return (
            np.equal.outer(hill.signals, self.signals).astype(float),
            np.equal.outer(names, [muscle.name for muscle in self.muscles]).astype(float),
            np.equal.outer(hill.stems, self.joints) * np.sign(hill.per_kg)[:, None],
        )


def _held(series: TimeSeries, time_s: np.ndarray) -> np.ndarray:
    """Read a series at these times, which may lie a frame beyond its known part."""
    whole = bridge(series, np.inf)
    known_s = whole.time_s[np.isfinite(whole.data).all(axis=1)]
    return whole.at(time_s.clip(known_s[0], known_s[-1]))
