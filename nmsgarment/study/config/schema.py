"""The study file. docs/study-file.md describes each key."""

import math
import re
import unicodedata
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    ModelWrapValidatorHandler,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from nmsgarment.calibration.settings import HillSettings
from nmsgarment.errors import suggest
from nmsgarment.garment.layout import Garment
from nmsgarment.garment.names import with_known_muscles
from nmsgarment.garment.settings import EmgSettings
from nmsgarment.inertial.channels import ImuSettings
from nmsgarment.io import FileOptions
from nmsgarment.runtime.settings import Settings, from_preset
from nmsgarment.skeleton.coordinates import OF_THE_HIP, USUAL
from nmsgarment.skeleton.lab import Axis
from nmsgarment.skeleton.markers import check_roles
from nmsgarment.study.config.columns import PELVIS_TILT, AngleColumn, Column, check_directions
from nmsgarment.study.config.methods import BIPOLAR, Methods

IMU = "imu"  # as a source beside the garments and "bipolar"
SHORTEST_S = 0.3  # of a trial
_HIP_SYNERGIES = 3
_FOLDER_NAME = re.compile(r"\w([\w .+-]{0,78}[\w+-])?")
_NUMBERED = re.compile(r"[ ._+-]*\d+$")
DEVICE_NAME = re.compile(r"(con|prn|aux|nul|(com|lpt)[1-9¹²³]) *(\..*)?", re.IGNORECASE)
TAKEN_NAMES = (
    "model",
    "report.html",
    "metrics.csv",
    "parameters.csv",
    "notes.csv",
    "outcomes.csv",
    "curves.csv",
    "excitation_changes.csv",
    "without_motion.csv",
)


def _as_label(given: Any) -> Any:
    """Take a whole number as text, and put a name on one line, so that it is the same in every table."""
    if isinstance(given, str) or type(given) is int:
        return " ".join(unicodedata.normalize("NFC", str(given)).split())
    return given


Label = Annotated[str, BeforeValidator(_as_label)]  # of a subject, a group or a condition


def listed(named: str | list[str] | None) -> list[str]:
    """Return a setting that holds no name, one name or several as a list."""
    if isinstance(named, str):
        return [named]
    return named or []


class SubjectTable(Settings):
    """The table [subject]."""

    name: Label = ""
    group: Label = ""
    mass_kg: float | None = Field(None, ge=5, le=400)
    side: Literal["right", "left"]
    static: str | None = None
    static_imu: str | list[str] | None = None
    height_m: float | None = Field(None, ge=0.5, le=2.5)
    model: str | None = None
    marker_prefix: str | None = None
    up: Axis | None = None
    solver: Literal["compiled", "opensim"] = "compiled"
    both_legs: bool = False  # whether the kinematics serve the other leg too, as side = "both" sets it
    coordinates: list[str] = Field(list(USUAL), min_length=1)

    @field_validator("coordinates")
    @classmethod
    def _each_once(cls, stems: list[str]) -> list[str]:
        return list(dict.fromkeys(stem.strip() for stem in stems))

    @property
    def is_scaled(self) -> bool:
        """Tell whether `model` is scaled to this subject already."""
        return bool(self.model and not self.static and not self.height_m)


class TrialEntry(Settings):
    """One [[trial]] table."""

    name: str
    use: Literal["calibrate", "validate", "mvc", "passive"]
    condition: Label = ""
    motion: str | None = None
    forces: str | None = None
    reference: str | None = None
    emg: str | list[str] | None = None
    imu: str | list[str] | None = None
    garment: dict[str, str] = Field(default_factory=dict)
    window_s: tuple[float, float] | None = None
    donning: PositiveInt = 1
    ground_contact: bool = True
    forward: Axis | None = None
    plates: list[PositiveInt] | None = None
    foot_strikes_s: list[float] | None = None
    lowpass_hz: PositiveFloat | None = None
    offset_s: float | dict[str, float] | None = None
    forces_offset_s: float | None = None
    angles: dict[str, AngleColumn] = Field(default_factory=dict)
    torques: dict[str, Column] = Field(default_factory=dict)
    pose_deg: dict[str, float] = Field(default_factory=dict)
    ultrasound: str | None = None
    fascicles: dict[str, Column] = Field(default_factory=dict)

    @classmethod
    def spelt(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Spell the keys. A trial on a dynamometer or with a goniometer has no ground contact."""
        given = super().spelt(given)
        has_columns = any(given.get(key) for key in ("angles", "torques", "pose_deg"))
        return {"ground_contact": False} | given if has_columns else given

    @field_validator("name")
    @classmethod
    def _can_be_a_folder(cls, name: str) -> str:
        name = unicodedata.normalize("NFC", name)  # macOS writes an accent apart from its letter
        if not _FOLDER_NAME.fullmatch(name) or name.casefold() in TAKEN_NAMES:
            raise ValueError(f"'{name}' cannot name a results folder. Use letters, digits, - and _, and not 'model'.")
        if DEVICE_NAME.fullmatch(name):
            raise ValueError(f"'{name}' cannot name a results folder, since Windows keeps it for a device. Rename it.")
        return name

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.window[1] - self.window[0] < SHORTEST_S:
            raise ValueError(f"`window_s` is too short. Give [start, end], at least {SHORTEST_S} s apart.")
        if self.motion is None and (self.forces or self.reference or self.is_tabled or self.torques):
            raise ValueError("`motion` is missing. Name the file with the markers or joint angles.")
        self._check_columns()
        if not self.ground_contact and (self.forces or self.plates):
            raise ValueError("a trial without `ground_contact` has no forces. Remove `forces` and `plates`.")
        if self.plates == [] and self.forces:
            raise ValueError("`plates = []` uses no force plate, and `forces` names a file. Remove one of the two.")
        if not self.files:
            raise ValueError("the trial has no file. Name its `emg` or `garment` files.")
        return self

    def _check_columns(self) -> None:
        """Refuse `angles`, `torques`, `pose_deg` and `fascicles` that are misspelt, or contradict the other keys."""
        check_directions("`angles`", self.angles)
        check_directions("`angles` and `pose_deg`", [*self.angles, *self.pose_deg], also=[PELVIS_TILT])
        check_directions("`torques`", self.torques)
        if (self.is_tabled or self.torques) and (self.ground_contact or self.forces or self.plates):
            raise ValueError(
                "a trial with `angles`, `torques` or `pose_deg` has no ground contact. "
                "Remove `ground_contact`, `forces` and `plates`."
            )
        if self.torques and self.reference:
            raise ValueError("`torques` and `reference` both give the reference. Remove one.")
        if self.use == "passive" and not (self.torques and self.is_tabled):
            raise ValueError("a passive trial gives the relaxed leg's torque. Add its `torques`, and its `angles`.")
        if self.ultrasound and not self.fascicles:
            raise ValueError('`fascicles` is missing. Name a channel for each muscle, as in { tib_ant = "length" }.')

    @property
    def condition_name(self) -> str:
        """Return the trial's `condition`, or else its name without the number at its end."""
        return self.condition or _NUMBERED.sub("", self.name) or self.name

    @property
    def is_tabled(self) -> bool:
        """Tell whether the trial's motion is given by `angles` and `pose_deg`, and not by markers or coordinates."""
        return bool(self.angles or self.pose_deg)

    @property
    def is_estimated(self) -> bool:
        """Tell whether the trial gets a result. MVC and passive trials only serve the others."""
        return self.use in ("calibrate", "validate")

    @property
    def window(self) -> tuple[float, float]:
        """Return the trial's start and end in seconds. Without `window_s` they are infinite."""
        return self.window_s or (-math.inf, math.inf)

    def files_of(self, source: str) -> list[str]:
        """List the files of a garment, of "bipolar" or of "imu". The last two may have one file per sensor."""
        by_source = {BIPOLAR: self.emg or self.motion, IMU: self.imu} | self.garment
        return listed(by_source.get(source))

    @property
    def files(self) -> list[str]:
        """List all files that the trial names."""
        worn = [*listed(self.emg), *self.garment.values(), *listed(self.imu)]
        return [name for name in (self.motion, self.forces, self.reference, self.ultrasound, *worn) if name]


class Sync(Settings):
    """The table [sync], which names the channels that hold the trigger pulses."""

    emg: str | dict[str, str]
    motion: str | None = None


def fits(name: str, pattern: str) -> bool:
    """Tell whether the pattern of a table in [files] fits a file's name, with or without its folders."""
    name = name.replace("\\", "/").lower()
    pattern = pattern.replace("\\", "/").lower()
    return any(text == pattern or fnmatchcase(text, pattern) for text in (name, name.rpartition("/")[2]))


class StudyFile(Settings):
    """All tables of a study file, checked against one another."""

    synthetic: bool | Literal["emg"] = False
    subject: SubjectTable | None = None
    markers: dict[str, str] = Field(default_factory=dict)
    bipolar: dict[str, str] = Field(default_factory=dict)
    garment: dict[str, Garment] = Field(default_factory=dict)
    muscles: dict[str, dict[str, PositiveFloat]] = Field(default_factory=dict)
    files: dict[str, FileOptions] = Field(default_factory=dict)
    sync: Sync | None = None
    imu: ImuSettings = Field(default_factory=ImuSettings)
    emg: EmgSettings = from_preset()
    methods: Methods = Field(default_factory=Methods)
    trial: list[TrialEntry] = Field(min_length=1)

    _spell_muscles = field_validator("bipolar")(with_known_muscles)

    @model_validator(mode="wrap")
    @classmethod
    def _with_suitable_muscles(cls, given: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        """Give [methods.hill] the values that suit this kind of study, wherever it has none of its own."""
        config = validate(given)
        suitable = config._suitable_hill_keys()
        if not (suitable and isinstance(given, dict)):
            return config
        given = cls.spelt(given)
        methods = Methods.spelt(given.get("methods", {}))
        hill = suitable | HillSettings.spelt(methods.get("hill", {}))
        return validate(given | {"methods": methods | {"hill": hill}})

    def _suitable_hill_keys(self) -> dict[str, Any]:
        """Choose the preset for a calibration on a dynamometer, and synergies for the hip's deep muscles."""
        keys: dict[str, Any] = {}
        calibrating = [entry for entry in self.trial if entry.use == "calibrate"]
        if calibrating and all(entry.is_tabled for entry in calibrating):
            keys["preset"] = "dynamometer"
        # Without the iliopsoas, the calibration would give its torque to the rectus femoris.
        has_hip = self.subject is not None and not set(self.subject.coordinates).isdisjoint(OF_THE_HIP)
        if has_hip and self.methods.hill.preset == "default":
            keys["synergies"] = _HIP_SYNERGIES if self.garment else min(_HIP_SYNERGIES, len(self.bipolar))
        return keys

    @field_validator("markers")
    @classmethod
    def _spell_places(cls, given: dict[str, str]) -> dict[str, str]:
        return {label: role.strip().lower() for label, role in given.items()}

    @property
    def has_motion(self) -> bool:
        """Tell whether any trial has markers or joint angles."""
        return any(entry.motion for entry in self.trial)

    @property
    def calibrates_on_wearables(self) -> bool:
        """Tell whether the calibrate trials have inertial sensors and no motion, as in a study with no lab."""
        calibrating = [entry for entry in self.trial if entry.use == "calibrate"]
        return bool(calibrating) and all(entry.imu and not entry.motion for entry in calibrating)

    @property
    def file_names(self) -> list[str]:
        """List all files that the subject and the trials name, each once."""
        of_subject = [self.subject.static, self.subject.model, *listed(self.subject.static_imu)] if self.subject else []
        of_trials = [name for entry in self.trial for name in entry.files]
        return list(dict.fromkeys(name for name in of_subject + of_trials if name))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.has_motion and self.subject is None:
            raise ValueError("subject is missing. Add it.")
        if self.has_motion and self.subject and self.subject.mass_kg is None and not self.subject.is_scaled:
            raise ValueError("subject.mass_kg is missing. Add it.")
        check_roles(self.markers)
        self._check_names()
        self._check_file_patterns()
        self._check_aligned_sources()
        for entry in self.trial:
            self._check_garments_of(entry)
        return self

    def _check_names(self) -> None:
        """Refuse a repeated trial or pair, and a garment that is named like the bipolar channels."""
        names = [entry.name.casefold() for entry in self.trial]
        paired = [muscle for garment in self.garment.values() for muscle in garment.pairs]
        for kind, values in (("trials are named", names), ("garments have a pair for", paired)):
            twice = [value for value in values if values.count(value) > 1]
            if twice:
                raise ValueError(f"two {kind} '{twice[0]}'. Rename or remove one.")
        if "bipolar" in self.garment:
            raise ValueError("a garment cannot be named 'bipolar'. Rename it.")

    def _check_file_patterns(self) -> None:
        """Refuse a table in [files] that fits no file."""
        for pattern in self.files:
            if not any(fits(name, pattern) for name in self.file_names):
                raise ValueError(f"no file fits [files.'{pattern}']. {suggest(pattern, self.file_names)}")

    def _check_aligned_sources(self) -> None:
        """Refuse an offset or a trigger for a source that the study does not have."""
        valid = [*self.garment, BIPOLAR, IMU]
        triggers = self.sync.emg if self.sync else None
        for setting in [*(entry.offset_s for entry in self.trial), triggers]:
            if not isinstance(setting, dict):
                continue
            for source in setting:
                if source not in valid:
                    raise ValueError(f"there is no EMG source '{source}' to align. {suggest(source, valid)}")

    def _check_garments_of(self, entry: TrialEntry) -> None:
        """Refuse a trial in which two garments read the same channels, or that names an unknown garment."""
        wired = [
            (file, str(self.garment[name].channels)) for name, file in entry.garment.items() if name in self.garment
        ]
        if len(set(wired)) < len(wired):
            raise ValueError(f"trial '{entry.name}' gives two garments one file. Correct it, or set their `channels`.")
        for name in entry.garment:
            if name not in self.garment:
                remedy = suggest(name, self.garment) if self.garment else "Add that table."
                raise ValueError(f"trial '{entry.name}' has a file for a missing [garment.{name}]. {remedy}")
