"""Reasons to doubt one trial's envelopes."""

import numpy as np

from nmsgarment.report.content import TrialContent
from nmsgarment.study.envelopes import Reader
from nmsgarment.study.saved import Description
from nmsgarment.study.session import Trial


def cautions(description: Description, reader: Reader, trial: Trial, content: TrialContent) -> list[str]:
    envelopes, found = content.envelopes, []
    assert envelopes is not None
    if content.use == "validate" and not content.held_out:
        found.append("It shares recordings with a trial that the model was fitted on, so it is not held out.")
    if {trial._entry.donning} != {fitted.donning for fitted in description.fitted_on}:
        if not all(extractor.can_correct for extractor in reader.garments.values()):
            found.append("The garment was put on again between trials, and its shift is not corrected.")
        if reader.sources.bipolar:
            found.append("The bipolar electrodes keep their scale from calibration, although `donning` has changed.")
    for name, garment in reader.sources.garments.items():
        if garment.pairs and trial._session.config.garment[name].pairs not in ({}, garment.pairs):
            found.append(f"The model keeps its own `pairs` on the {name}, not those of this study.")
    if max(envelopes.start_s - content.kinematics.start_s, content.kinematics.end_s - envelopes.end_s) > 0.1:
        span = f"{envelopes.start_s:.2f} to {envelopes.end_s:.2f} s"
        found.append(f"The EMG covers only {span} of the motion. Check its rate and its clock.")
    peaks = np.nanmax(envelopes.data, axis=0)
    gentler = content.cutoff_hz < (description.highest_cutoff_hz or 0)  # as a walk is after calibrating on a run
    faint = 0.01 if description.has_mvc or gentler else 0.1
    # Without ground contact, most muscles may well rest.
    resting = (peaks < faint) & (trial._entry.ground_contact or (peaks < faint).all())
    beyond = "If the task is that much harder, calibrate on such a task too. If not, the gain or unit has changed."
    for odd, how, advice in (
        ((peaks > 2) & (content.held_out or trial.use != "calibrate"), "over twice", beyond),
        (resting, f"under {faint:.0%} of", "Check its gain and unit."),
    ):
        if odd.any():
            muscles = ", ".join(np.array(envelopes.channels)[odd])
            found.append(f"The EMG of {muscles} is {how} its peak in calibration. {advice}")
    return found
