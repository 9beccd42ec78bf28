"""What comes before and after every torque method: the noise floor, the calibration's coverage and the band."""

from dataclasses import replace

from nmsgarment.errors import PluginError
from nmsgarment.notes import Note
from nmsgarment.runtime.plugins import running, saveable
from nmsgarment.signals import TimeSeries
from nmsgarment.torque import noise_floor
from nmsgarment.torque.base import TorqueEstimate, TorqueInputs, TorqueMethod, Trials
from nmsgarment.torque.coverage import Coverage
from nmsgarment.torque.population import Population


def fit(method: TorqueMethod, trials: Trials, population: Population, *, seed: int, causal: bool) -> None:
    """A `causal` model keeps its noise floor, which only a whole trial shows."""
    signals, kept = method.drive.signals, {}
    if method.removes_noise_floor and not causal:
        kept["noise_floor"] = levels = noise_floor.usual([inputs for inputs, _ in trials], signals)
        trials = [(noise_floor.removed(inputs, signals, levels)[0], reference) for inputs, reference in trials]
    with running(method, "fit"):
        method.fit(trials, seed=seed)
    method.state = saveable(method.state, method) | kept
    keep_coverage(method, trials)
    method.learn_from(population, trials)


def keep_coverage(method: TorqueMethod, trials: Trials) -> None:
    coverage = Coverage.of(trials, method.drive.signals)
    method.state |= {f"coverage.{name}": array for name, array in vars(coverage).items()}


def prepared(method: TorqueMethod, inputs: TorqueInputs) -> tuple[TorqueInputs, TimeSeries | None, list[Note]]:
    """The inputs as the method reads them, their distance from the calibration, and notes."""
    signals, notes = method.drive.signals, list[Note]()
    if "noise_floor" in method.state:
        inputs, notes = noise_floor.removed(inputs, signals, method.state["noise_floor"])
    coverage = coverage_of(method)
    return inputs, coverage.distance(inputs, signals) if coverage else None, notes


def predict(method: TorqueMethod, inputs: TorqueInputs) -> TorqueEstimate:
    inputs, distance, notes = prepared(method, inputs)
    with running(method, "predict"):
        estimate = method.predict(inputs)
    estimate = method.completed(_checked(method, estimate, inputs), inputs, distance)
    envelopes = estimate.envelopes or inputs.envelopes
    return replace(estimate, envelopes=envelopes, distance=distance, notes=(*notes, *estimate.notes))


def coverage_of(method: TorqueMethod) -> Coverage | None:
    """Models of formats 1 to 3 have none."""
    return Coverage(**stored) if (stored := method.stored("coverage.")) else None


def _checked(method: TorqueMethod, estimate: object, inputs: TorqueInputs) -> TorqueEstimate:
    """A user's method may give its torque at any rate, and the stages after it expect the motion's."""
    gave = f"{type(method).__name__}.predict gave"
    if not (isinstance(estimate, TorqueEstimate) and isinstance(estimate.torque, TimeSeries)):
        raise PluginError(f"{gave} a {type(estimate).__name__}", "Return a TorqueEstimate that holds a TimeSeries.")
    moved, clock = {}, inputs.lengths
    for name in ("torque", "torque_margin"):
        if (series := getattr(estimate, name)) is None:
            continue
        if tuple(series.channels) != method.columns:
            raise PluginError(f"{gave} the channels {series.channels}", f"Give its `columns`, {method.columns}.")
        if (len(series), series.rate_hz, series.start_s) != (len(clock), clock.rate_hz, clock.start_s):
            series = series.resample_like(clock)
        moved[name] = replace(series, unit="N·m")
    return replace(estimate, **moved)
