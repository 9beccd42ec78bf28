"""Which methods a calibration uses, and the quick checks that they suit the study."""

from dataclasses import dataclass, replace

from nmsgarment.angles.estimator import check_name
from nmsgarment.errors import InputError, suggest
from nmsgarment.learning.seeds import check_seed
from nmsgarment.learning.training import Training
from nmsgarment.study.config.methods import AS_NAMED, envelope_names, torque_names
from nmsgarment.study.config.schema import StudyFile
from nmsgarment.study.stages.joint_angles import DEFAULT_NETWORK
from nmsgarment.torque.methods import torque_method


@dataclass(frozen=True)
class Choice:
    """The methods and the seed that a caller asks for.

    None for `envelopes` or `angles`, and `AS_NAMED` for `torque`, leave that choice to the study.
    """

    envelopes: str | None = None
    torque: str | None = AS_NAMED
    angles: str | None = None
    seed: int = 0

    def check_names(self) -> None:
        """Refuse an unknown method or an impossible seed."""
        if self.envelopes not in (None, *envelope_names()):
            raise _unknown("envelope", str(self.envelopes), envelope_names())
        if self.torque not in (None, AS_NAMED, *torque_names()):
            raise _unknown("torque", str(self.torque), torque_names())
        if self.angles is not None:
            check_name(self.angles)
        check_seed(self.seed)

    def settled_by(self, config: StudyFile, *, has_plates: bool = True) -> "Choice":
        """Return the choice with what the study decides filled in, and check that it suits the study.

        `envelopes` may stay None, which stands for the method that suits the study's tables. A study that names no
        torque method gets `hybrid` if its calibration has no plates.
        """
        self.check_names()
        envelopes, torque = config.methods.chosen(self.envelopes, self.torque)
        if self.torque == AS_NAMED and "torque" not in config.methods.model_fields_set and not has_plates:
            torque = "hybrid"
        if torque and envelopes is None and config.garment:
            envelopes = torque_method(torque).default_envelopes
        settings = config.methods.of(torque) if torque else None
        if isinstance(settings, Training):
            settings.torch_device()  # which refuses a device that is not there
        _check_motion(config, torque, self.angles)
        return replace(self, envelopes=envelopes, torque=torque, angles=_angle_network(config, self.angles, torque))


def _unknown(kind: str, name: str, valid: list[str]) -> InputError:
    return InputError(f"there is no {kind} method '{name}'", suggest(name, valid))


def _check_motion(config: StudyFile, torque: str | None, angles: str | None) -> None:
    """Refuse a study that has nothing to analyse, or that lacks the motion to calibrate on."""
    if not (config.has_motion or config.garment or config.bipolar):
        raise InputError("it has neither motion nor a table for its EMG", "Add a [garment.NAME] or [bipolar] table.")
    lacking = [entry.name for entry in config.trial if entry.use == "calibrate" and entry.motion is None]
    if torque and not angles and config.calibrates_on_wearables:
        _check_without_lab(config, torque)
    elif lacking and (torque or angles):
        remedy = "Name the file with the markers or joint angles. For envelopes alone, use --torque none."
        raise InputError(f"`motion` is missing in trial '{lacking[0]}', which calibrates", remedy)


def _check_without_lab(config: StudyFile, torque: str) -> None:
    """Refuse a calibration on wearables alone if the method cannot do that, or the subject's size is not known."""
    if not torque_method(torque).runs_without_plates:
        raise InputError(f"`{torque}` needs inverse dynamics, and no calibrate trial has `motion`", "Choose `hybrid`.")
    person = config.subject
    if not (person and (person.is_scaled or (person.mass_kg and (person.height_m or person.static)))):
        raise InputError("with no markers, the subject's size is not known", "Give mass_kg and height_m in [subject].")


def _angle_network(config: StudyFile, wanted: str | None, torque: str | None) -> str | None:
    """Return the network for joint angles from EMG: the one `wanted`, or the default if a trial needs one.

    A validation trial needs one if it has neither motion nor calibrated inertial sensors.
    """
    calibration_moves = all(entry.motion for entry in config.trial if entry.use == "calibrate")
    has_sensors = any(entry.imu for entry in config.trial if entry.use == "calibrate")
    unseen = [entry for entry in config.trial if entry.motion is None and entry.use == "validate"]
    worn = [entry.name for entry in unseen if entry.imu]
    if worn and torque and not (has_sensors or wanted):
        cause = f"trial '{worn[0]}' has inertial sensors, and no calibration trial has"
        raise InputError(cause, "Add `imu` to those, whose markers show how the sensors sit.")
    if worn and torque and torque_method(torque).tracks:
        raise InputError(f"`{torque}` needs inverse dynamics, so it cannot do without motion", "Choose `hill`.")
    if calibration_moves and any(not (entry.imu and has_sensors) for entry in unseen):
        wanted = wanted or DEFAULT_NETWORK
    if wanted is not None:
        config.methods.angles.torch_device()
        if not (config.garment or config.bipolar):
            raise InputError("joint angles from EMG need EMG", "Add a [garment.NAME] or [bipolar] table.")
        if torque and torque_method(torque).tracks:
            raise InputError(f"`{torque}` needs inverse dynamics, so it cannot do without motion", "Choose `hill`.")
    return wanted
