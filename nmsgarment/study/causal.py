"""From a calibrated model to its live estimator, and from a recorded trial to streams."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from nmsgarment.errors import InputError, suggest
from nmsgarment.inertial import sensors
from nmsgarment.live import Live
from nmsgarment.live.frames import FramePipeline
from nmsgarment.live.leg import LiveLeg
from nmsgarment.live.service import LiveModel
from nmsgarment.live.source import LiveSource
from nmsgarment.live.wiring import ELECTRODE, Wanted
from nmsgarment.runtime.cache import cached_call
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton.geometry import Geometry
from nmsgarment.skeleton.geometry_fit import fit_geometry
from nmsgarment.skeleton.unsupported import UnsupportedModelError
from nmsgarment.study.config.methods import BIPOLAR
from nmsgarment.study.config.schema import IMU, StudyFile, TrialEntry
from nmsgarment.study.recordings import wearables
from nmsgarment.study.session import Session
from nmsgarment.study.stages.fitted import FittedModel

_ANY_RATE_HZ = 2000.0


def live(model: FittedModel, rate_hz: float, cache: Path) -> Live:
    """Make the estimator for EMG at that rate, and joint angles that the caller gives."""
    geometry = _checked_geometry(model, cache)
    assert model.envelopes is not None
    return Live(_pipeline(model, geometry, dict.fromkeys(model.envelopes.extractors, rate_hz)))


def wearable(model: FittedModel, cache: Path, study: StudyFile | None, streams: Mapping[str, str]) -> LiveModel:
    """Prepare a model for streams of EMG and inertial sensors.

    The `study` names channels and sensors as the streams do, and `streams` names the stream of any source.
    """
    geometry = _checked_geometry(model, cache)
    sources, skeleton, worn = model.manifest.sources, model.manifest.skeleton, model.inertial
    assert model.envelopes is not None
    names = list(model.envelopes.extractors)
    # A method that has no causal form should say so now, and not once the streams have been found.
    _pipeline(model, geometry, dict.fromkeys(names, _ANY_RATE_HZ))
    if not (sources and skeleton and worn):
        raise InputError("the model was calibrated without inertial sensors", "Add `imu` to its calibration trials.")
    for name in streams:
        if name not in names:
            raise InputError(f"the model has no source '{name}' for --stream", suggest(name, names))
    garments = {name: (study.garment if study else {}).get(name, garment) for name, garment in sources.garments.items()}
    bipolar = {muscle: (study.bipolar if study else {}).get(muscle, muscle) for muscle in sources.bipolar}
    wanted = Wanted(skeleton.side, garments, bipolar, worn.segments, streams=streams)
    donnings = [trial.donning for trial in model.manifest.fitted_on if trial.use == "calibrate"]

    def build(emg_rates_hz: Mapping[str, float], imu_rates_hz: Mapping[str, float]) -> tuple[FramePipeline, LiveLeg]:
        return _pipeline(model, geometry, emg_rates_hz), LiveLeg(worn, imu_rates_hz, geometry.coordinates, skeleton)

    return LiveModel(replace(wanted, imu=study.imu) if study else wanted, build, (donnings[0], max(donnings) + 1))


def streams_of(session: Session, trial: str | None) -> dict[str, tuple[str, TimeSeries]]:
    """Return a trial's wearables by stream, each with its type. By default it is the first that validates."""
    recordings, config = session.recordings, session.config
    entry = _trial_with_sensors(session, trial)
    side = config.subject.side if config.subject else "right"
    recorded, _ = wearables.read(recordings, entry.files_of(IMU), side)
    if entry.motion:
        aligned = session.sensors(session.skeleton, entry)
    else:
        aligned = wearables.of_trial(recordings, entry, side, None, None)
    recorded = replace(recorded, start_s=aligned.start_s)  # on the clock that the EMG is read on
    streams = {"inertial": ("IMU", sensors.as_channels(recordings.cut(recorded, entry)))}
    for source in [*config.garment, *([BIPOLAR] if config.bipolar else [])]:
        if entry.files_of(source):
            raw = recordings.emg(entry, source, list(config.bipolar) if source == BIPOLAR else []).raw
            labels = raw.channels if source == BIPOLAR else tuple(ELECTRODE + number for number in raw.channels)
            streams[f"{source} EMG"] = "EMG", replace(raw, data=raw.data * 1e6, channels=labels, unit="microvolts")
    return streams


def _trial_with_sensors(session: Session, trial: str | None) -> TrialEntry:
    validating_first = sorted(session.config.trial, key=lambda entry: entry.use != "validate")
    entries = {entry.name: entry for entry in validating_first if entry.imu}
    name = trial or next(iter(entries), "")
    if name not in entries:
        cause = (
            f"there is no trial {trial!r} with inertial sensors" if trial else "there is no trial with inertial sensors"
        )
        remedy = suggest(name, entries) if entries else "Add `imu` to one."
        raise InputError(cause, remedy, session.recordings.study_path)
    return entries[name]


def _checked_geometry(model: FittedModel, cache: Path) -> Geometry:
    """Refuse a model that cannot run live, and return its muscle geometry. OpenSim is asked only if none is saved."""
    method, envelopes, skeleton = model.torque, model.envelopes, model.manifest.skeleton
    if not (method and envelopes and skeleton):
        raise InputError("this model does not run live", "Calibrate `hill`, `fused` or `hybrid`.")
    if model.manifest.latency_s or envelopes.sources.emg_settings.latency_s:
        remedy = "Live samples are taken as they come. Calibrate without `latency_s` and `estimate_latency`."
        raise InputError("this model was calibrated on EMG that was moved in time", remedy)
    try:
        return model.compiled.geometry or fit_geometry(skeleton, cached_call(cache))
    except UnsupportedModelError as reason:
        raise InputError(f"this model's muscles have no fitted geometry: {reason}", "Use the built-in model.") from None


def _pipeline(model: FittedModel, geometry: Geometry, rates_hz: Mapping[str, float]) -> FramePipeline:
    """Chain the causal forms of the model's methods, for sources at these rates."""
    envelopes, skeleton = model.envelopes, model.manifest.skeleton
    assert envelopes and model.torque and skeleton
    muscles = {name: extractor.muscles for name, extractor in envelopes.garments.items()}
    sources = [
        LiveSource(name, extractor, muscles.get(name, envelopes.sources.bipolar), rates_hz[name])
        for name, extractor in envelopes.extractors.items()
    ]
    return FramePipeline(sources, model.torque, geometry, skeleton, envelopes.sources.emg_settings.live_lag_s)
