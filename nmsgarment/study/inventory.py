"""What a folder of recordings holds: the static trial, the moving trials, and the files that go with each."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from nmsgarment import io
from nmsgarment.errors import InputError
from nmsgarment.garment import survey
from nmsgarment.garment.layout import Garment
from nmsgarment.garment.names import muscle_of
from nmsgarment.garment.recipe import Recipe
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton.markers import SIDES
from nmsgarment.skeleton.static import stands_still

_STATIC = re.compile(r"static|stand|calib|anat|pose", re.IGNORECASE)
_SEGMENTS = {"shank": "shank|calf|lowerleg", "thigh": "thigh|upperleg"}
_ROLE_WORDS = f"{'|'.join(_SEGMENTS.values())}|emg|grf|forces?|raw|analog|garment|motion|capture|markers?|ik|mocap|data"
_MOST_FILES = 500


@dataclass(eq=False)
class File:
    name: str  # from the folder
    markers: TimeSeries | None
    has_angles: bool
    has_forces: bool
    load_kg: float  # the median on all plates
    mass_kg: float | None
    layout: str  # of a garment: its name, or `?` if the segment is not known
    muscles: dict[tuple[str, str], str]  # the channel of each muscle and side
    unknown_emg: list[str]
    idle: list[str]  # of the muscles' channels, those that show no activity
    triggers: list[str]
    strikes_s: dict[str, list[float]]  # by side

    @property
    def key(self) -> str:
        """What is left of its name without the words for its role. The files of one trial share that."""
        path = re.sub("(?<=walk)ing|(?<=run)ning", "", str(Path(self.name).with_suffix("")).casefold())
        words = (word.lstrip("0") for word in re.findall(r"\d+|[^\W\d_]+", re.sub("c3d", "", path)))
        return " ".join(word for word in words if not re.fullmatch(_ROLE_WORDS, word))

    def fits(self, key: str) -> bool:
        """For the only trial, other words will do, but no other number."""
        return set(re.findall(r"\d+", self.key)) <= set(re.findall(r"\d+", key))


@dataclass(eq=False)
class Trial:
    motion: File | None
    forces: File | None = None
    emg: File | None = None
    garments: list[File] = field(default_factory=list)


@dataclass(eq=False)
class Inventory:
    static: File | None
    trials: list[Trial]
    unused: dict[str, str]  # the reason, by file
    synthetic: bool

    @classmethod
    def of(cls, folder: Path) -> "Inventory":
        files, unused = [], {}
        for path in _recordings(folder):
            name = path.relative_to(folder).as_posix()
            try:
                files.append(_described(name, io.read(path)))
            except InputError as error:
                unused[name] = f"{error.cause}. {error.remedy}"
        still = [own for own in files if own.markers is not None and stands_still(own.markers)]
        static = min(still, key=lambda own: not _STATIC.search(own.name), default=None)
        rest = [own for own in files if own not in still]
        trials: dict[str, Trial] = {}
        for own in sorted(rest, key=lambda own: (own.markers is None, not own.has_forces)):
            if own.markers is not None or own.has_angles:
                trials.setdefault(own.key, Trial(own, forces=own if own.has_forces else None))
            elif "mvc" in own.key:
                trials.setdefault(own.key, Trial(None))
        for key, trial in trials.items():
            _complete(trial, [own for own in rest if own.key == key or (len(trials) == 1 and own.fits(key))])
        used = [static, *(own for t in trials.values() for own in (t.motion, t.forces, t.emg, *t.garments))]
        unused |= {
            own.name: "no trial has its name, or that trial has such signals already."
            for own in files
            if own not in used
        }
        unused |= {
            own.name: "the subject stands still in it too. Check which is the static trial."
            for own in still
            if own is not static
        }
        return cls(
            static,
            [trials[key] for key in sorted(trials, key=_in_order)],
            unused,
            (folder / "truth/truth.json").is_file(),
        )


def _complete(trial: Trial, files: list[File]) -> None:
    def first(has: Callable[[File], object]) -> File | None:
        return next((own for own in (trial.motion, *files) if own and has(own)), None)

    trial.forces = first(lambda own: own.has_forces) if trial.motion else None
    trial.emg = first(lambda own: own.muscles) or first(lambda own: own.unknown_emg)
    trial.garments = list({own.layout: own for own in reversed(files) if own.layout}.values())[::-1]


def _in_order(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(9), name)


def _recordings(folder: Path) -> list[Path]:
    """In the folder and one level down. Results and a simulation's truth are no recordings."""
    if not folder.is_dir():
        raise InputError("there is no such folder", "Give the folder with one subject's recordings.", folder)
    inner = [own for own in sorted(folder.iterdir()) if own.is_dir() and not own.name.startswith(".")]
    inner = [own for own in inner if not any((own / name).exists() for name in ("report.html", "truth.json"))]
    found = [path for own in (folder, *inner) for path in sorted(own.iterdir()) if not path.name.startswith(".")]
    if len(found := [path for path in found if path.suffix.lower() in io.SUFFIXES]) > _MOST_FILES:
        raise InputError(f"it holds {len(found)} recordings", "Give the folder of one subject.", folder)
    return found


def _is_idle(raw: TimeSeries) -> bool:
    long_enough = len(raw) > raw.rate_hz
    return long_enough and survey.survey(raw, None, Recipe.model_validate({}))[0].warning == survey.IDLE


def _described(name: str, file: io.Recording) -> File:
    layout = ""
    with suppress(InputError):
        if (
            file.analog
            and file.markers is None
            and file.analog.rate_hz > survey.SLOWEST_HZ
            and Garment.guessed(file.analog).layout.wraps
        ):
            plain = re.sub(r"[\W_]", "", name.casefold())
            layout = next((segment for segment, words in _SEGMENTS.items() if re.search(words, plain)), "?")
    channels = [
        channel
        for series in ([] if layout else file.analogs)
        for channel, unit, values in zip(series.channels, series.units, series.data.T, strict=True)
        if series.rate_hz > survey.SLOWEST_HZ
        and unit in ("V", "")
        and channel not in file.plate_channels
        and np.ptp(values) != 0
    ]
    triggers = [own for series in file.analogs for own in series.channels if re.search("trig(?!no)|sync", own, re.I)]
    named = {channel: muscle_of(channel) for channel in channels if channel not in triggers}
    return File(
        name=name,
        markers=file.markers,
        has_angles=bool(file.analog and any(re.fullmatch("knee_angle_[rl]", own) for own in file.analog.channels)),
        has_forces=file.forces is not None,
        load_kg=file.load_kg,
        mass_kg=file.mass_kg,
        layout=layout,
        muscles={found: channel for channel, found in reversed(named.items()) if found[0]},
        unknown_emg=[channel for channel, found in named.items() if not found[0]],
        idle=[channel for channel, found in named.items() if found[0] and _is_idle(file.channel(channel))],
        triggers=triggers,
        strikes_s={side: file.foot_strikes_s(side) for side in SIDES},
    )
