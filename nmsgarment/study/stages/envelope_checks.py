"""Reasons to doubt one trial's envelopes."""

import numpy as np

from nmsgarment.evaluation.result import Result
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.study.config.schema import StudyFile, TrialEntry
from nmsgarment.study.stages.envelopes import EnvelopeModel
from nmsgarment.study.stages.fitted import FittedModel
from nmsgarment.study.stages.manifest import Manifest


def warnings(model: FittedModel, config: StudyFile, entry: TrialEntry, result: Result) -> list[Note]:
    """Return notes on whether a trial is held out, and on its electrodes and its EMG's length and level."""
    envelopes, motion = result.envelopes, result.kinematics
    found = []
    assert envelopes is not None and model.envelopes is not None
    if result.use == "validate" and not result.held_out:
        message = "It shares recordings with a trial that the model was fitted on, so it is not held out."
        found.append(Note("not-held-out", message))
    found += _on_electrodes(model.manifest, model.envelopes, config, entry)
    if motion and max(envelopes.start_s - motion.start_s, motion.end_s - envelopes.end_s) > 0.1:
        span = f"{envelopes.start_s:.2f} to {envelopes.end_s:.2f} s"
        found.append(Note("emg-short", f"The EMG covers only {span} of the motion.", "Check its rate and its clock."))
    return found + _on_levels(model.manifest, entry, result, envelopes)


def _on_electrodes(manifest: Manifest, model: EnvelopeModel, config: StudyFile, entry: TrialEntry) -> list[Note]:
    """Return notes on a new donning that is not corrected, and on pairs that differ from the model's."""
    found = []
    if {entry.donning} != {fitted.donning for fitted in manifest.fitted_on}:
        if not all(extractor.can_correct for extractor in model.garments.values()):
            message = "The garment was put on again between trials, and its shift is not corrected."
            found.append(Note("donning-not-corrected", message))
        if model.sources.bipolar:
            message = "The bipolar electrodes keep their scale from calibration, although `donning` has changed."
            found.append(Note("donning-not-corrected", message, signals=tuple(model.sources.bipolar)))
    for name, garment in model.sources.garments.items():
        if garment.pairs and config.garment[name].pairs not in ({}, garment.pairs):
            message = f"The model keeps its own `pairs` on the {name}, not those of this study."
            found.append(Note("pairs-kept", message, signals=(name,)))
    return found


def _on_levels(manifest: Manifest, entry: TrialEntry, result: Result, envelopes: TimeSeries) -> list[Note]:
    """Return notes on the muscles whose EMG is far above or far below that of the calibration."""
    peaks = np.nanmax(envelopes.data, axis=0)
    found = []
    if (peaks > 2).any() and (result.held_out or entry.use != "calibrate"):
        muscles = tuple(np.array(envelopes.channels)[peaks > 2])
        message = f"The EMG of {', '.join(muscles)} is over twice its peak in calibration."
        remedy = "If the task is that much harder, calibrate on such a task too. If not, the gain or unit has changed."
        found.append(Note("emg-high", message, remedy, signals=muscles))
    # A lower cut-off than the calibration's shows a gentler task, such as a walk after calibrating on a run.
    gentler = result.cutoff_hz is not None and result.cutoff_hz < (manifest.highest_cutoff_hz or 0)
    faint = 0.01 if manifest.has_mvc or gentler else 0.1
    # Without ground contact, most muscles may well rest.
    resting = (peaks < faint) & (entry.ground_contact or (peaks < faint).all())
    if resting.any():
        muscles = tuple(np.array(envelopes.channels)[resting])
        message = f"The EMG of {', '.join(muscles)} is under {faint:.0%} of its peak in calibration."
        found.append(Note("emg-low", message, "Check its gain and unit.", signals=muscles))
    return found
