"""What comes before and after every torque method: the noise floor, the calibration's coverage and the checks."""

from dataclasses import asdict, replace

import numpy as np

from nmsgarment.assessment import noise_floor, novelty
from nmsgarment.assessment.coverage import Coverage
from nmsgarment.assessment.pattern import Pattern
from nmsgarment.errors import PluginError
from nmsgarment.notes import Note
from nmsgarment.runtime.plugins import running, saveable
from nmsgarment.signals import TimeSeries
from nmsgarment.subject.inputs import TorqueFrame, TorqueInputs, Trials
from nmsgarment.torque.base import FrameEstimate, TorqueEstimate, TorqueMethod


def fit(method: TorqueMethod, trials: Trials, *, seed: int, causal: bool) -> None:
    """Fit the method, and add to its state what the steps around it need.

    A `causal` model keeps its noise floor, which only a whole trial shows.
    """
    levels = None
    if method.removes_noise_floor and method.signals and not causal:
        levels = noise_floor.usual([inputs for inputs, _ in trials], method.signals)
        trials = [(noise_floor.removed(inputs, method.signals, levels)[0], reference) for inputs, reference in trials]
    with running(method, "fit"):
        method.fit(trials, seed=seed)
    method.state = saveable(method.state, method)
    if levels is not None:
        method.state["noise_floor"] = levels
    keep_coverage(method, trials)
    if not method.has_muscles:
        method.store("familiar.", novelty.learn(trials, method.signals))


def keep_coverage(method: TorqueMethod, trials: Trials) -> None:
    """Record in the method's state which movements and efforts these trials cover, and the EMG of their strides."""
    method.store("coverage.", vars(Coverage.of(trials, method.signals)))
    pattern = Pattern.of([inputs for inputs, _ in trials], method.signals) if method.context.bears_weight else None
    if pattern:
        method.store("pattern.", asdict(pattern))


def pattern_of(method: TorqueMethod) -> Pattern | None:
    """Return the EMG of the calibration's strides, or None if the model has none."""
    stored = method.stored("pattern.")
    return Pattern(**stored) if stored else None


def without_noise_floor(method: TorqueMethod, inputs: TorqueInputs) -> tuple[TorqueInputs, list[Note]]:
    """Return the inputs as the method reads them, and a note if a noise floor was taken out."""
    if "noise_floor" not in method.state:
        return inputs, []
    return noise_floor.removed(inputs, method.signals, method.state["noise_floor"])


def predict(method: TorqueMethod, inputs: TorqueInputs) -> TorqueEstimate:
    """Estimate a trial by any method. The result has the envelopes that were read, and a distance if it is known."""
    inputs, notes = without_noise_floor(method, inputs)
    with running(method, "predict"):
        estimate = method.predict(inputs)
    estimate = _checked(method, estimate, inputs)
    margin, familiar = estimate.torque_margin, method.stored("familiar.")
    if margin and familiar:
        margin = novelty.widened(margin, inputs, method.signals, familiar)
    return replace(
        estimate,
        torque_margin=margin,
        envelopes=estimate.envelopes or inputs.envelopes,
        distance=estimate.distance or method.distance(inputs),
        notes=(*notes, *estimate.notes),
    )


class CheckedStream:
    """Any method's causal form, with what it gives checked and put into one shape."""

    def __init__(self, method: TorqueMethod, lag_s: float) -> None:
        self._method = method
        with running(method, "stream"):
            self._stream = method.stream(lag_s=lag_s)
        if not callable(self._stream):
            cause = f"{type(method).__name__}.stream gave a {type(self._stream).__name__}"
            raise PluginError(cause, "Return a function that takes one frame.")

    def __call__(self, frame: TorqueFrame) -> FrameEstimate:
        """Estimate the next frame. A method without muscles gives no forces."""
        found = self._stream(frame)
        if isinstance(found, FrameEstimate):
            return found
        columns = self._method.columns
        if np.shape(found) != (len(columns),):
            cause = f"the stream of {type(self._method).__name__} gave the shape {np.shape(found)}"
            raise PluginError(cause, f"Return one torque for each of {columns}.")
        return FrameEstimate(np.array(found, float), np.empty(0))


def _checked(method: TorqueMethod, estimate: object, inputs: TorqueInputs) -> TorqueEstimate:
    """Refuse an estimate of the wrong form, and put its torque and band on the motion's clock, whatever their rate."""
    gave = f"{type(method).__name__}.predict gave"
    if not (isinstance(estimate, TorqueEstimate) and isinstance(estimate.torque, TimeSeries)):
        raise PluginError(f"{gave} a {type(estimate).__name__}", "Return a TorqueEstimate that holds a TimeSeries.")
    clock = inputs.lengths

    def on_clock(series: TimeSeries) -> TimeSeries:
        if tuple(series.channels) != method.columns:
            raise PluginError(f"{gave} the channels {series.channels}", f"Give its `columns`, {method.columns}.")
        if (len(series), series.rate_hz, series.start_s) != (len(clock), clock.rate_hz, clock.start_s):
            series = series.resample_like(clock)
        return replace(series, unit="N·m")

    torque = on_clock(estimate.torque)
    margin = None if estimate.torque_margin is None else on_clock(estimate.torque_margin)
    return replace(estimate, torque=torque, torque_margin=margin)
