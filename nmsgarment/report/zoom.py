"""What the report's zoomable plot needs: BokehJS, and the torques of whole trials, packed to fit the page."""

import base64
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from nmsgarment.evaluation.result import Result, torque_curves
from nmsgarment.report import figures
from nmsgarment.report.content import StudyContent
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton.coordinates import Coordinate

_LONG_S = 10.0  # a shorter trial can be read from the still figure
_MOST_BYTES = 2_400_000  # with BokehJS and the still figures, the page then stays under 5 MB
_STEPS = 2000  # from 0 to a joint's largest torque
_UNKNOWN = np.iinfo(np.int16).min


def is_needed(study: StudyContent) -> bool:
    """Tell whether the still figure leaves something out, or is too dense to read."""
    clocks = [trial.kinematics for trial in study.trials if trial.kinematics]
    return len(clocks) > figures.MOST_TRIALS or any(clock.end_s - clock.start_s > _LONG_S for clock in clocks)


def library() -> str:
    """Return the script of BokehJS, from the installed Bokeh."""
    from bokeh.util.paths import static_path  # which a study of short trials need not wait for

    return "\n".join((static_path() / "js" / name).read_text("utf-8") for name in ("bokeh.min.js", "bokeh-api.min.js"))


def trials(study: StudyContent) -> list[dict[str, Any]]:
    """Pack each trial's torques. If they take too much room, only every second frame is kept, or fewer."""
    moving = [trial for trial in study.trials if trial.kinematics]
    joints = figures.with_torque(moving[0].coordinates, moving)
    every = 1
    while True:
        packed = [_packed(trial, joints, every) for trial in moving]
        size = sum(len(text) for trial in packed for joint in trial["joints"] for text in joint["series"].values())
        if size <= _MOST_BYTES:
            return packed
        every = max(every + 1, int(every * size / _MOST_BYTES))


def _packed(trial: Result, joints: Sequence[Coordinate], every: int) -> dict[str, Any]:
    """Describe one trial for zoom.js, at every so many frames of its motion."""
    assert trial.kinematics is not None
    time_s = trial.kinematics.time_s[::every]
    curves = torque_curves(trial)
    panels = []
    for joint in joints:
        sources = {"reference": curves.reference, "estimate": curves.estimate, "margin": curves.margin}
        values = {name: _at(series, joint.moment, time_s) for name, series in sources.items()}
        known = {name: found for name, found in values.items() if np.isfinite(found).any()}
        step_nm = max([np.nanmax(np.abs(found)) for found in known.values()] + [1e-3]) / _STEPS
        series = {name: _compressed(joint.shown_sign * found / step_nm) for name, found in known.items()}
        label = f"{joint.words.capitalize()} (N·m), {joint.opposite} +"
        panels.append({"label": label, "step_nm": step_nm, "series": series})
    return {
        "name": trial.name + figures.role_of(trial),
        "start_s": time_s[0],
        "rate_hz": trial.kinematics.rate_hz / every,
        "frames": len(time_s),
        "is_thinned": every > 1,
        "outside_s": [ends_s.round(2).tolist() for ends_s in curves.outside_s],
        "joints": panels,
    }


def _at(series: TimeSeries | None, column: str, time_s: np.ndarray) -> np.ndarray:
    if series and column in series.channels:
        return series.select([column]).at(time_s)[:, 0]
    return np.full(len(time_s), np.nan)


def _compressed(steps: np.ndarray) -> str:
    """Write whole numbers as text. Their differences are small, and so compress to about a byte each."""
    whole = np.where(np.isfinite(steps), steps.round(), _UNKNOWN).astype(np.int16)
    differences = np.diff(whole, prepend=np.int16(0)).astype("<i2")  # an overflow wraps, and the sum wraps back
    return base64.b64encode(zlib.compress(differences.tobytes())).decode()
