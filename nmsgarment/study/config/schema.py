"""The study file. docs/study-file.md describes each key."""

import math
import re
import unicodedata
from fnmatch import fnmatchcase
from typing import Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, field_validator, model_validator

from nmsgarment.errors import suggest
from nmsgarment.garment.layout import Garment
from nmsgarment.garment.names import with_known_muscles
from nmsgarment.garment.settings import EmgSettings
from nmsgarment.inertial.channels import ImuSettings
from nmsgarment.io import FileOptions
from nmsgarment.runtime.settings import Settings, from_preset
from nmsgarment.skeleton.coordinates import USUAL
from nmsgarment.skeleton.lab import Axis
from nmsgarment.skeleton.markers import check_roles
from nmsgarment.study.config.methods import BIPOLAR, Methods

IMU = "imu"  # as a source beside the garments and "bipolar"
SHORTEST_S = 0.3  # of a trial
_FOLDER_NAME = re.compile(r"\w([\w .+-]{0,78}[\w+-])?")
TAKEN_NAMES = ("model", "report.html", "metrics.csv", "parameters.csv", "notes.csv")


def listed(named: str | list[str] | None) -> list[str]:
    return [named] if isinstance(named, str) else named or []


class SubjectTable(Settings):
    mass_kg: float | None = Field(None, ge=5, le=400)
    side: Literal["right", "left"]
    static: str | None = None
    static_imu: str | list[str] | None = None
    height_m: float | None = Field(None, ge=0.5, le=2.5)
    model: str | None = None
    marker_prefix: str | None = None
    up: Axis | None = None
    solver: Literal["compiled", "opensim"] = "compiled"
    coordinates: list[str] = Field(list(USUAL), min_length=1)

    @field_validator("coordinates")
    @classmethod
    def _each_once(cls, stems: list[str]) -> list[str]:
        return list(dict.fromkeys(stem.strip() for stem in stems))

    @property
    def is_scaled(self) -> bool:
        """Whether `model` is this subject's already."""
        return bool(self.model and not self.static and not self.height_m)


class TrialEntry(Settings):
    name: str
    use: Literal["calibrate", "validate", "mvc"]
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
    plates: list[PositiveInt] | None = Field(None, min_length=1)
    foot_strikes_s: list[float] | None = None
    lowpass_hz: PositiveFloat | None = None
    offset_s: float | dict[str, float] | None = None
    forces_offset_s: float | None = None

    @field_validator("name")
    @classmethod
    def _can_be_a_folder(cls, name: str) -> str:
        name = unicodedata.normalize("NFC", name)  # macOS writes an accent apart from its letter
        if not _FOLDER_NAME.fullmatch(name) or name.casefold() in TAKEN_NAMES:
            raise ValueError(f"'{name}' cannot name a results folder. Use letters, digits, - and _, and not 'model'.")
        return name

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.window[1] - self.window[0] < SHORTEST_S:
            raise ValueError(f"`window_s` is too short. Give [start, end], at least {SHORTEST_S} s apart.")
        if self.motion is None and (self.forces or self.reference):
            raise ValueError("`motion` is missing. Name the file with the markers or joint angles.")
        if not self.ground_contact and (self.forces or self.plates):
            raise ValueError("a trial without `ground_contact` has no forces. Remove `forces` and `plates`.")
        if not self.files:
            raise ValueError("the trial has no file. Name its `emg` or `garment` files.")
        return self

    @property
    def window(self) -> tuple[float, float]:
        return self.window_s or (-math.inf, math.inf)

    def files_of(self, source: str) -> list[str]:
        """Bipolar EMG and inertial data may be in one file per sensor."""
        return listed(({BIPOLAR: self.emg or self.motion, IMU: self.imu} | self.garment).get(source))

    @property
    def files(self) -> list[str]:
        worn = [*listed(self.emg), *self.garment.values(), *listed(self.imu)]
        return [name for name in (self.motion, self.forces, self.reference, *worn) if name]


class Sync(Settings):
    """The channels that hold the trigger pulses."""

    emg: str | dict[str, str]
    motion: str | None = None


def fits(name: str, pattern: str) -> bool:
    """Whether a table in [files] is for this file, with or without its folders."""
    name, pattern = (text.replace("\\", "/").lower() for text in (name, pattern))
    return any(text == pattern or fnmatchcase(text, pattern) for text in (name, name.rpartition("/")[2]))


class StudyFile(Settings):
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

    @field_validator("markers")
    @classmethod
    def _spell_places(cls, given: dict[str, str]) -> dict[str, str]:
        return {label: role.strip().lower() for label, role in given.items()}

    @property
    def has_motion(self) -> bool:
        return any(entry.motion for entry in self.trial)

    @property
    def file_names(self) -> list[str]:
        """Of all that the subject and the trials name, each once."""
        of_subject = [self.subject.static, self.subject.model, *listed(self.subject.static_imu)] if self.subject else []
        return list(dict.fromkeys(filter(None, of_subject + [name for entry in self.trial for name in entry.files])))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.has_motion and self.subject is None:
            raise ValueError("subject is missing. Add it.")
        if self.has_motion and self.subject and self.subject.mass_kg is None and not self.subject.is_scaled:
            raise ValueError("subject.mass_kg is missing. Add it.")
        check_roles(self.markers)
        names = [entry.name.casefold() for entry in self.trial]
        paired = [muscle for garment in self.garment.values() for muscle in garment.pairs]
        for kind, values in (("trials are named", names), ("garments have a pair for", paired)):
            if twice := [value for value in values if values.count(value) > 1]:
                raise ValueError(f"two {kind} '{twice[0]}'. Rename or remove one.")
        if "bipolar" in self.garment:
            raise ValueError("a garment cannot be named 'bipolar'. Rename it.")
        if idle := [pattern for pattern in self.files if not any(fits(name, pattern) for name in self.file_names)]:
            raise ValueError(f"no file fits [files.'{idle[0]}']. {suggest(idle[0], self.file_names)}")
        by_source = [entry.offset_s for entry in self.trial] + [self.sync and self.sync.emg]
        for source in (key for table in by_source if isinstance(table, dict) for key in table):
            if source not in (valid := [*self.garment, BIPOLAR, IMU]):
                raise ValueError(f"there is no EMG source '{source}' to align. {suggest(source, valid)}")
        for entry in self.trial:
            wired = [
                (file, str(self.garment[name].channels)) for name, file in entry.garment.items() if name in self.garment
            ]
            if len(set(wired)) < len(wired):
                raise ValueError(
                    f"trial '{entry.name}' gives two garments one file. Correct it, or set their `channels`."
                )
            if unknown := [name for name in entry.garment if name not in self.garment]:
                remedy = suggest(unknown[0], self.garment) if self.garment else "Add that table."
                raise ValueError(f"trial '{entry.name}' has a file for a missing [garment.{unknown[0]}]. {remedy}")
        return self
