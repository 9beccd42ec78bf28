"""What `init` needs to know of one file."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath

import numpy as np

from nmsgarment import io
from nmsgarment.errors import InputError
from nmsgarment.garment import forms, inspection
from nmsgarment.garment.layout import Garment
from nmsgarment.garment.names import muscle_of
from nmsgarment.garment.settings import EmgSettings
from nmsgarment.inertial.channels import is_inertial
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import runs
from nmsgarment.skeleton.markers import SIDES

_SEGMENTS = {"shank": "shank|calf|lowerleg", "thigh": "thigh|upperleg"}
_ROLE_WORDS = re.compile(
    f"{'|'.join(_SEGMENTS.values())}|emg|grf|forces?|raw|analog|garment|motion|capture|markers?|ik|mocap|data"
    "|imus?|inertial|id|results?|inverse|kinematics|dynamics"
)
_COMPUTED = re.compile("activation|force|length|moment|optimi|control|state", re.IGNORECASE)  # by OpenSim, per muscle
_STEP_N = 200.0  # a plate with more force is stepped on


@dataclass(eq=False)
class File:
    """What one recording holds, as far as that decides its place in the study."""

    name: str  # from the folder
    span_s: tuple[float, float]
    markers: TimeSeries | None
    has_angles: bool
    has_forces: bool
    has_torques: bool
    inertial_channels: list[str]
    contacts_s: list[float]  # when a plate is stepped on
    load_kg: float  # the median on all plates
    mass_kg: float | None
    layout: str  # a garment's segment, `?` if that is not known, or empty if the file holds no garment
    emg_channels: list[str]
    muscles: dict[tuple[str, str], str]  # the channel of each muscle and side
    idle: list[str]  # of the muscles' channels, those that show no activity
    triggers: list[str]
    strikes_s: dict[str, list[float]]  # by side

    @classmethod
    def of(cls, name: str, file: io.Recording) -> "File":
        """Sum up a recording. `name` is its path from the folder."""
        layout = _layout(name, file)
        labels = [label for series in file.analogs for label in series.channels]
        triggers = [label for label in labels if re.search("trig(?!no)|sync", label, re.IGNORECASE)]
        channels = [] if layout else [label for label in _emg_channels(name, file) if label not in triggers]
        # Two labels that were cut to the same letters do not say which is which.
        named = {label: muscle_of(label) for label in channels if f"{label.partition('#')[0]}#2" not in channels}
        known = {channel: (muscle, side) for channel, (muscle, side) in named.items() if muscle}
        clock = file.markers or file.forces or file.analog
        return cls(
            name=name,
            span_s=(clock.start_s, clock.end_s) if clock else (0, 0),
            markers=file.markers,
            has_angles=any(re.fullmatch("knee_angle_[rl]", label) for label in labels),
            has_forces=file.forces is not None,
            has_torques=any(re.fullmatch("ankle_angle_[rl]_moment", label) for label in labels),
            inertial_channels=list(filter(is_inertial, labels)),
            contacts_s=_contacts_s(file.forces) if file.forces else [],
            load_kg=file.load_kg,
            mass_kg=file.mass_kg,
            layout=layout,
            emg_channels=channels,
            muscles={found: channel for channel, found in reversed(known.items())},  # the first channel wins
            idle=[channel for channel in known if _is_idle(file.channel(channel))],
            triggers=triggers,
            strikes_s={side: file.foot_strikes_s(side) for side in SIDES},
        )

    @cached_property
    def key(self) -> str:
        """The file's path without the words for its role. The files of one trial often share that."""
        return _without_role(str(PurePosixPath(self.name).with_suffix("")))

    @cached_property
    def stem_key(self) -> str:
        """The file's name without its folder and the words for its role."""
        return _without_role(PurePosixPath(self.name).stem)

    @cached_property
    def numbers(self) -> set[str]:
        """The numbers in the file's path, such as those of the day and the trial."""
        return set(re.findall(r"\d+", self.key))

    @property
    def folder(self) -> str:
        """The path of the file's folder, which is empty at the top level."""
        return self.name.rpartition("/")[0]


@dataclass(frozen=True)
class ModelFile:
    """An OpenSim model in the folder."""

    name: str
    mass_kg: float
    named_scaled: bool  # OpenSim's scale tool and its users add that word

    @classmethod
    def of(cls, name: str, path: Path) -> "ModelFile":
        """Read a model's mass and title from its text, without OpenSim. `name` is its path from the folder."""
        try:
            xml = path.read_text("utf-8", errors="replace")
        except OSError as error:
            raise InputError("it cannot be read", "Check its permissions.") from error
        title = re.search(r'<Model\s+name="([^"]*)"', xml)
        mass_kg = sum(map(float, re.findall(r"<mass>\s*(\d+\.?\d*(?:e-?\d+)?)\s*</mass>", xml)))
        names = f"{name} {title[1]}" if title else name
        return cls(name, mass_kg, named_scaled=bool(re.search("(?<!un)scaled", names, re.IGNORECASE)))


def _without_role(text: str) -> str:
    """Reduce a path to its words and numbers without those for a role, so that Walking_01_EMG is "walk 1"."""
    text = re.sub("(?<=walk)ing|(?<=run)ning|c3d", "", text.casefold())
    words = (word.lstrip("0") or "0" for word in re.findall(r"\d+|[^\W\d_]+", text))
    return " ".join(word for word in words if not _ROLE_WORDS.fullmatch(word))


def _contacts_s(forces: TimeSeries) -> list[float]:
    """Find when each step on a force plate begins."""
    loaded = np.linalg.norm(forces.data[..., :3], axis=-1) > _STEP_N
    return [forces.start_s + run.start / forces.rate_hz for plate in loaded.T for run in runs(plate, shortest=10)]


def _layout(name: str, file: io.Recording) -> str:
    """Return the segment of the garment that a file holds, `?` if its name does not tell, or "" if it holds none."""
    try:
        analog = file.analog
        if not analog or file.markers is not None or analog.rate_hz <= inspection.SLOWEST_HZ:
            return ""
        garment = Garment.guessed(analog)
    except InputError:  # the channels fit no layout
        return ""
    if not garment.layout.wraps:
        return ""
    plain = re.sub(r"[\W_]", "", name.casefold())
    return next((segment for segment, words in _SEGMENTS.items() if re.search(words, plain)), "?")


def _emg_channels(name: str, file: io.Recording) -> list[str]:
    """List the channels that may be EMG.

    Slow channels are envelopes only if they are named for muscles, in a file that is no result of a simulation.
    """
    measured = "emg" in name.casefold() or not _COMPUTED.search(PurePosixPath(name).name)
    found = []
    for series in file.analogs:
        is_fast = series.rate_hz > inspection.SLOWEST_HZ
        for channel, unit, values in zip(series.channels, series.units, series.data.T, strict=True):
            if unit not in ("V", "", "%") or channel in file.plate_channels:
                continue
            muscle, _ = muscle_of(channel)
            if (is_fast or (measured and muscle)) and np.ptp(values) != 0:
                found.append(channel)
    return found


def _is_idle(emg: TimeSeries) -> bool:
    """Tell whether a channel shows no activity. Only raw EMG of more than a second is judged."""
    if len(emg) <= emg.rate_hz or emg.rate_hz <= inspection.SLOWEST_HZ or forms.usual([emg]) != forms.Form.RAW:
        return False
    return inspection.channel_quality(emg, None, EmgSettings.model_validate({}))[0].warning == inspection.IDLE
