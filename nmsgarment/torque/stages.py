"""What comes before and after every torque method: the noise floor, the calibration's coverage and the band."""

from dataclasses import replace

from nmsgarment.signals import TimeSeries
from nmsgarment.torque import noise_floor
from nmsgarment.torque.base import Estimate, Estimator, Inputs, Trials
from nmsgarment.torque.coverage import Coverage
from nmsgarment.torque.population import Population


def fit(estimator: Estimator, trials: Trials, population: Population, *, seed: int, causal: bool) -> None:
    """A `causal` model keeps its noise floor, which only a whole trial shows."""
    signals, kept = estimator.drive.signals, {}
    if estimator.removes_noise_floor and not causal:
        kept["noise_floor"] = levels = noise_floor.usual([inputs for inputs, _ in trials], signals)
        trials = [(noise_floor.removed(inputs, signals, levels)[0], reference) for inputs, reference in trials]
    estimator.fit(trials, seed=seed)
    estimator.state |= kept | {f"coverage.{k}": array for k, array in vars(Coverage.of(trials, signals)).items()}
    estimator.learn_from(population, trials)


def prepared(estimator: Estimator, inputs: Inputs) -> tuple[Inputs, TimeSeries | None, list[str]]:
    """The inputs as the method reads them, their distance from the calibration, and notes."""
    signals, notes = estimator.drive.signals, list[str]()
    if "noise_floor" in estimator.state:
        inputs, notes = noise_floor.removed(inputs, signals, estimator.state["noise_floor"])
    coverage = coverage_of(estimator)
    return inputs, coverage.distance(inputs, signals) if coverage else None, notes


def predict(estimator: Estimator, inputs: Inputs) -> Estimate:
    inputs, distance, notes = prepared(estimator, inputs)
    estimate = estimator.completed(estimator.predict(inputs), inputs, distance)
    envelopes = estimate.envelopes or inputs.envelopes
    return replace(estimate, envelopes=envelopes, distance=distance, notes=(*notes, *estimate.notes))


def coverage_of(estimator: Estimator) -> Coverage | None:
    """Models of formats 1 to 3 have none."""
    return Coverage(**stored) if (stored := estimator.stored("coverage.")) else None
