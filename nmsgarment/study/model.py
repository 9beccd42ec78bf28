"""A subject's calibrated model."""

import math
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from nmsgarment import torque
from nmsgarment.envelopes import Extractor
from nmsgarment.errors import InputError, concerning
from nmsgarment.muscle import Muscle
from nmsgarment.report.content import SYNTHETIC, TrialContent
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete, trim
from nmsgarment.skeleton.motion import Motion
from nmsgarment.study import envelopes, saved
from nmsgarment.study.files import staged
from nmsgarment.study.result import Result
from nmsgarment.study.session import Trial


class Model:
    """The scaled skeleton, the envelope method and the torque method. Get one from `Study.fit` or `Model.load`."""

    def __init__(self, description: saved.Description, extractors: dict[str, Extractor]) -> None:
        self._description, self._extractors = description, extractors
        self._estimator: torque.Estimator | None = None
        if drive := description.drive:
            muscles = [
                Muscle(**{key: value for key, value in unit.items() if key != "joints"})
                for unit in description.skeleton.muscles
                if unit["name"] in drive.weights
            ]
            options = getattr(description.methods, description.torque_method)
            has_mvc = any(trial.use == "mvc" for trial in description.fitted_on)
            self._estimator = torque.METHODS[description.torque_method](muscles, drive, options, has_mvc=has_mvc)

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> "Model":
        description, states = saved.read(Path(folder))
        model = cls(description, description.sources.extractors(description.methods) if description.sources else {})
        for owner, part in model._parts().items():
            part.state = states.get(owner, {})
        return model

    def save(self, folder: str | PathLike[str]) -> None:
        with staged(Path(folder)) as staging:
            saved.write(staging, self._description, {owner: part.state for owner, part in self._parts().items()})

    @property
    def muscles(self) -> tuple[Muscle, ...]:
        """The driven muscles with their calibrated parameters, as `HillLayer` takes them."""
        return self._estimator.calibrated_muscles() if self._estimator else ()

    def predict(self, trial: Trial) -> Result:
        """From markers and EMG alone. Force plates, if the trial has them, only add the reference."""
        if not isinstance(trial, Trial):
            raise TypeError("predict takes a Trial, such as study.trial('walk1')")
        session, entry, description = trial._session, trial._entry, self._description
        with concerning(session.recordings.study_path):
            if entry.use == "mvc":
                raise InputError(f"'{entry.name}' is an MVC trial", "Predict a calibrate or validate trial.")
            skeleton = session.wearing_our_markers(description.skeleton)
            (mechanics,) = session.mechanics(skeleton, [entry])
            motion, reference = mechanics.motion, mechanics.reference

            def shown(series: TimeSeries) -> TimeSeries:
                return trim(series.crop(*entry.window))

            content = TrialContent(
                name=entry.name,
                use=entry.use,
                held_out=self._held_out(trial),
                kinematics=shown(motion.coordinates),
                lengths=shown(motion.lengths),
                moment_arms=shown(motion.moment_arms),
                marker_errors=motion.marker_errors.crop(*entry.window),
                cutoff_hz=motion.cutoff_hz,
                strikes_s=mechanics.strikes_s,
                notes=[
                    *skeleton.notes,
                    *(description.drive.notes if description.drive else []),
                    *mechanics.notes,
                ],
            )
            if description.synthetic or session.config.synthetic:
                content.notes.insert(0, SYNTHETIC)
            if isinstance(reference, InputError):
                content.notes.append(
                    f"There is no reference to score against: {Path(str(reference.source)).name}: {reference.cause}."
                )
            else:
                if session.config.subject.mass_kg != skeleton.mass_kg:
                    content.notes.append(f"Inverse dynamics uses the model's mass, {skeleton.mass_kg:g} kg.")
                content.reference = trim(reference.torque)
                first = complete(reference.torque.data).argmax()
                content.stance = reference.stance[first : first + len(content.reference)]
            if self._estimator:
                inputs, extracted = self._inputs(trial, motion)
                estimate = self._estimator.predict(inputs)
                content.envelopes, content.bad_electrodes = shown(extracted.series), extracted.bad_electrodes
                content.torque, content.activations = shown(estimate.torque), shown(estimate.activations)
                content.muscle_forces, content.passive_forces = (
                    shown(estimate.forces),
                    shown(estimate.passive_forces),
                )
                content.fibre_lengths = shown(estimate.fibre_lengths)
                if not len(content.torque):
                    cause = f"the EMG of trial '{entry.name}' does not overlap the time in which the leg is tracked"
                    raise InputError(cause, "Export EMG and markers on one clock, or set `latency_s` in [emg].")
                content.notes += [
                    *extracted.notes,
                    *self._cautions(trial, content),
                ]
        content.notes[:] = dict.fromkeys(content.notes)
        return Result(content)

    def _inputs(self, trial: Trial, motion: Motion) -> tuple[torque.Inputs, envelopes.Envelopes]:
        sources, drive = self._description.sources, self._description.drive
        assert sources is not None and drive is not None
        extracted = envelopes.extract(sources, self._extractors, trial._session.recordings, trial._entry)
        joints = [self._description.skeleton.joints.index(joint) for joint in drive.joints]
        moment_arms = replace(motion.moment_arms, data=motion.moment_arms.data[..., joints])
        return torque.Inputs(extracted.series, motion.lengths, moment_arms), extracted

    def _parts(self) -> dict[str, Extractor | torque.Estimator]:
        parts: dict[str, Extractor | torque.Estimator] = {f"emg.{k}": v for k, v in self._extractors.items()}
        return parts | ({"torque": self._estimator} if self._estimator else {})

    def _held_out(self, trial: Trial) -> bool:
        """Judged by the files' content, since a trial's `use` may be mistaken or come from another study."""
        hashes = set(trial._session.recordings.hashes(trial._entry.files).values())
        for fitted in self._description.fitted_on:
            starts_s, ends_s = zip(fitted.window_s or (-math.inf, math.inf), trial._entry.window, strict=True)
            if hashes & set(fitted.sha256) and max(starts_s) < min(ends_s):
                return False
        return True

    def _cautions(self, trial: Trial, content: TrialContent) -> list[str]:
        description, envelopes, cautions = self._description, content.envelopes, []
        assert envelopes is not None and description.sources is not None and self._estimator is not None
        if trial.use == "validate" and not content.held_out:
            cautions.append("It shares recordings with a trial that the model was fitted on, so it is not held out.")
        if {trial._entry.donning} != {fitted.donning for fitted in description.fitted_on}:
            cautions.append("The garment was put on again between trials, and its shift is not corrected.")
        for name, garment in description.sources.garments.items():
            if trial._session.config.garment[name].pairs not in ({}, garment.pairs):
                cautions.append(f"The model keeps its own `pairs` on the {name}, not those of this study.")
        if max(envelopes.start_s - content.kinematics.start_s, content.kinematics.end_s - envelopes.end_s) > 0.1:
            cautions.append(f"The EMG covers only {envelopes.start_s:.2f} to {envelopes.end_s:.2f} s of the motion.")
        peaks = np.nanmax(envelopes.data, axis=0)
        faint = 0.01 if self._estimator.has_mvc else 0.1
        for odd, how in ((peaks > 2, "over twice"), (peaks < faint, f"under {faint:.0%} of")):
            if odd.any():
                muscles = ", ".join(np.array(envelopes.channels)[odd])
                cautions.append(f"The EMG of {muscles} is {how} its peak in calibration. Check its gain and unit.")
        return cautions
