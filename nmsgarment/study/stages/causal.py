"""From a calibrated model to its live estimator, and from a recorded trial to streams."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from nmsgarment.errors import InputError, suggest
from nmsgarment.garment.forms import Form
from nmsgarment.inertial import sensors
from nmsgarment.live import Live
from nmsgarment.live.frames import Frames
from nmsgarment.live.leg import LiveLeg
from nmsgarment.live.service import LiveModel
from nmsgarment.live.streams import Stream
from nmsgarment.live.torque import Torque
from nmsgarment.live.wiring import ELECTRODE, Wanted
from nmsgarment.runtime.cache import cached_call
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton.geometry_fit import fit_geometry
from nmsgarment.skeleton.unsupported import UnsupportedModelError
from nmsgarment.study.config.methods import BIPOLAR
from nmsgarment.study.config.schema import IMU, StudyFile
from nmsgarment.study.recordings import wearables
from nmsgarment.study.stages import inertial
from nmsgarment.study.stages.fitted import FittedModel
from nmsgarment.study.stages.session import Session
from nmsgarment.torque.fused import Fused
from nmsgarment.torque.hill import Hill
from nmsgarment.torque.hybrid import Hybrid


def live(model: FittedModel, rate_hz: float, cache: Path) -> Live:
    torque = _torque(model, cache)
    assert model.envelopes is not None
    return Live(_frames(model, torque, dict.fromkeys(model.envelopes.extractors, rate_hz)))


def wearable(model: FittedModel, cache: Path, study: StudyFile | None, streams: Mapping[str, str]) -> LiveModel:
    """The `study` names channels and sensors as the streams do."""
    torque, sources, skeleton, worn = (
        _torque(model, cache),
        model.manifest.sources,
        model.manifest.skeleton,
        model.inertial,
    )
    if not (sources and skeleton and worn):
        raise InputError("the model was calibrated without inertial sensors", "Add `imu` to its calibration trials.")
    for name in streams:
        if name not in (valid := [*sources.garments, *[BIPOLAR] * bool(sources.bipolar)]):
            raise InputError(f"the model has no source '{name}' for --stream", suggest(name, valid))
    garments = {name: (study.garment if study else {}).get(name, garment) for name, garment in sources.garments.items()}
    bipolar = {muscle: (study.bipolar if study else {}).get(muscle, muscle) for muscle in sources.bipolar}
    wanted = Wanted(skeleton.side, garments, bipolar, worn.segments, streams=streams)
    donnings = [trial.donning for trial in model.manifest.fitted_on if trial.use == "calibrate"]

    def build(emg_rates_hz: Mapping[str, float], imu_rates_hz: Mapping[str, float]) -> tuple[Frames, LiveLeg]:
        leg = LiveLeg(worn, imu_rates_hz, torque.geometry.coordinates, skeleton.knee_flexion_sign)
        return _frames(model, torque, emg_rates_hz), leg

    return LiveModel(replace(wanted, imu=study.imu) if study else wanted, build, (donnings[0], max(donnings) + 1))


def streams_of(session: Session, trial: str | None) -> dict[str, tuple[str, TimeSeries]]:
    """A trial's wearables by stream, each with its type. By default the first validation trial that has sensors."""
    recordings, config = session.recordings, session.config
    entries = {entry.name: entry for entry in sorted(config.trial, key=lambda e: e.use != "validate") if entry.imu}
    if (name := trial or next(iter(entries), "")) not in entries:
        cause = f"there is no trial {f'{trial!r} ' if trial else ''}with inertial sensors"
        raise InputError(cause, suggest(name, entries) if entries else "Add `imu` to one.", recordings.study_path)
    entry, side = entries[name], config.subject.side if config.subject else "right"
    found = wearables.read(recordings, entry.files_of(IMU), side)[0]
    if entry.motion:
        aligned = inertial.sensors_of(session, session.skeleton, entry)
    else:
        aligned = wearables.of_trial(recordings, entry, side, None, None)
    found = replace(found, start_s=aligned.start_s)  # on the clock that the EMG is read on
    streams = {"inertial": ("IMU", sensors.as_channels(recordings.cut(found, entry)))}
    for source in [*config.garment, *[BIPOLAR] * bool(config.bipolar)]:
        if entry.files_of(source):
            raw = recordings.emg(entry, source, list(config.bipolar) if source == BIPOLAR else []).raw
            labels = raw.channels if source == BIPOLAR else tuple(ELECTRODE + number for number in raw.channels)
            streams[f"{source} EMG"] = "EMG", replace(raw, data=raw.data * 1e6, channels=labels, unit="microvolts")
    return streams


def _torque(model: FittedModel, cache: Path) -> Torque:
    method, envelopes, skeleton = model.torque, model.envelopes, model.manifest.skeleton
    if not (isinstance(method, Hill) and type(method) in (Hill, Fused, Hybrid) and envelopes and skeleton):
        raise InputError("this model does not run live", "Calibrate `hill`, `fused` or `hybrid`.")
    if method.hill_settings.output_lowpass_hz:
        raise InputError("this model filters its torque, which looks ahead", "Calibrate without `output_lowpass_hz`.")
    if method.signals != envelopes.muscles:
        raise InputError("this model leaves out some of its EMG", "Calibrate without `muscles` in [methods.hill].")
    if envelopes.bipolar.form != Form.RAW:
        raise InputError("this model was calibrated on envelopes", "Calibrate it on raw EMG, which `live` reads.")
    if model.manifest.latency_s or envelopes.sources.emg_settings.latency_s:
        remedy = "Live samples are taken as they come. Calibrate without `latency_s` and `estimate_latency`."
        raise InputError("this model was calibrated on EMG that was moved in time", remedy)
    try:
        geometry = fit_geometry(skeleton, cached_call(cache))
    except UnsupportedModelError as reason:
        raise InputError(f"this model's muscles have no fitted geometry: {reason}", "Use the built-in model.") from None
    return Torque(method, geometry, skeleton, envelopes.sources.emg_settings.live_lag_s)


def _frames(model: FittedModel, torque: Torque, rates_hz: Mapping[str, float]) -> Frames:
    envelopes = model.envelopes
    assert envelopes is not None
    muscles = {name: extractor.muscles for name, extractor in envelopes.garments.items()}
    streams = [
        Stream(name, extractor, muscles.get(name, envelopes.sources.bipolar), rates_hz[name])
        for name, extractor in envelopes.extractors.items()
    ]
    return Frames(streams, torque)
