"""What one file holds."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nmsgarment.errors import InputError, suggest
from nmsgarment.notes import Note, texts, typed
from nmsgarment.signals import TimeSeries

FORCE_UNIT = "N, N·m"
_UNLOADED_N = 60.0  # above the thresholds under which labs give no centre of pressure
_GRAVITY_M_S2 = 9.80665  # scipy has it too, but no reader should wait for that import


@dataclass(frozen=True)
class Event:
    """A labelled instant, such as a foot strike. `context` is its side in C3D, or its stream in XDF."""

    time_s: float
    label: str
    context: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording:
    """What one file holds. `read` gives one, and your own reader may make one.

    Each series keeps its own rate and start. Attributes and methods that are not listed here may change.

    Parameters
    ----------
    markers : TimeSeries, optional
        (time, marker, xyz) in metres, in the lab's axes.
    forces : TimeSeries, optional
        (time, plate, 6): the force on the subject in N, then its moment about the lab's origin in N·m. Unlike a
        centre of pressure, this wrench can be filtered and summed.
    analog : TimeSeries, optional
        The channels of the stream with the most values, such as the EMG or the joint angles.
    others : list of TimeSeries, optional
        Analog channels on other clocks.
    notes : list of str, optional
        Warnings about the file.
    typed_notes : list of Note, optional
        Warnings with a code, and with the signals and times that they concern. Each of the two lists gains what
        only the other was given.

    Attributes
    ----------
    events : tuple
        Each has a `time_s`, a `label` and a `context`.

    Examples
    --------
    >>> emg = TimeSeries(data=np.zeros((100, 1)), channels=("TA",), rate_hz=1000, unit="V")
    >>> nmsgarment.Recording(analog=emg).analog.channels
    ('TA',)
    """

    markers: TimeSeries | None = None
    forces: TimeSeries | None = None
    analog: TimeSeries | None = None
    others: list[TimeSeries] = field(default_factory=list)
    plate_corners_m: np.ndarray | None = None  # (plate, 4, xyz)
    plates_empty_s: tuple[float, float] | None = None  # when the file says that nobody is on them
    plate_channels: tuple[str, ...] = ()  # the analog channels that are no EMG, whatever their unit
    mass_kg: float | None = None
    events: tuple[Event, ...] = ()
    notes: list[str] = field(default_factory=list)
    typed_notes: list[Note] = field(default_factory=list)
    analog_fault: InputError | None = None  # why forces and channels are withheld, while the markers still serve

    def __post_init__(self) -> None:
        known = texts(self.typed_notes)
        every = [*self.typed_notes, *typed(text for text in self.notes if text not in known)]
        object.__setattr__(self, "typed_notes", every)
        object.__setattr__(self, "notes", texts(every))

    @classmethod
    def of_streams(cls, analogs: Iterable[TimeSeries], **rest: Any) -> "Recording":
        """Make a recording whose main stream is the one with the most values, since that is the EMG.

        Parameters
        ----------
        analogs : iterable of TimeSeries
            One for each clock.
        **rest : object
            The other fields.

        Returns
        -------
        Recording
        """
        ordered = sorted(analogs, key=lambda series: -series.data.size)
        return cls(analog=ordered[0] if ordered else None, others=ordered[1:], **rest)

    @property
    def streams(self) -> list[tuple[str, TimeSeries]]:
        """Every series in the file, each after its kind: "markers", "forces" or "analog"."""
        held = [("markers", self.markers), ("forces", self.forces), *(("analog", series) for series in self.analogs)]
        return [(kind, series) for kind, series in held if series is not None]

    @property
    def analogs(self) -> list[TimeSeries]:
        """The analog streams, with the main one first."""
        return [] if self.analog is None else [self.analog, *self.others]

    @property
    def names(self) -> list[str]:
        """The names of all markers, plates and channels."""
        return [name for _, series in self.streams for name in series.channels]

    @property
    def load_kg(self) -> float:
        """The median load on all plates together, which in a static trial is the subject's mass."""
        if self.forces is None:
            return 0.0
        total_n = np.nansum(self.forces.data[..., :3], axis=1)
        return float(np.linalg.norm(np.median(total_n, axis=0))) / _GRAVITY_M_S2

    def foot_strikes_s(self, side: str) -> list[float]:
        """Return the times of the events that are labelled as foot strikes of one leg.

        Parameters
        ----------
        side : {"right", "left"}

        Returns
        -------
        list of float
        """
        pattern = re.compile(f"({side}|{side[0]})((foot|heel)(strike|contact)|initialcontact|hs|fs|ic|on)")
        names = (re.sub(r"[^a-z]|general", "", (event.context + event.label).lower()) for event in self.events)
        return [event.time_s for event, name in zip(self.events, names, strict=True) if pattern.fullmatch(name)]

    def channel(self, name: str) -> TimeSeries:
        """Find one analog channel.

        Parameters
        ----------
        name : str
            Letter case and punctuation count only where they tell two channels apart.

        Returns
        -------
        TimeSeries
            That channel, on its own clock.

        Raises
        ------
        InputError
            If there is no such channel.

        Examples
        --------
        >>> nmsgarment.read("walk1.c3d").channel("fz1").units
        ('N',)
        """
        homes = {channel: series for series in reversed(self.analogs) for channel in series.channels}
        if not homes:
            raise self.analog_fault or InputError("it holds no analog channels", "Name the file that has them.")
        found = match(name, list(homes), "channel")
        return homes[found].select([found])


def match(name: str, known: list[str], kind: str) -> str:
    """Find `name` among the `known` names. `kind`, such as "channel", is what an error calls it.

    Letter case, punctuation, a unit in brackets and a `subject:` count only where they tell two names apart.
    """

    def plain(label: str) -> str:
        parts = re.findall(r"\d+|[^\W\d_]", unicodedata.normalize("NFKC", label).casefold())
        return " ".join(parts)  # so that 1.1 is not 11

    if known.count(name) == 1:
        return name
    bare = re.sub(r"\s*\[[^\[]*\]$|^[^:]*:", "", name)
    for spelling in (name, bare):
        found = [label for label in known if plain(label) == plain(spelling)]
        found += [f"{label}#2" for label in found if label != name and f"{label}#2" in known]  # see `distinct`
        if len(found) > 1:
            raise InputError(f"'{name}' may be the {kind} '{found[0]}' or '{found[1]}'", "Spell it as the file does.")
        if found:
            return found[0]
    raise InputError(f"there is no {kind} '{name}'", suggest(name, known))


def wrench(force_n: np.ndarray, point_m: np.ndarray, torque_nm: np.ndarray) -> np.ndarray:
    """Return the force and its moment about the origin, (..., 6), from a force, its point and the free torque.

    Where there is hardly any load, the point of application may be missing.
    """
    unloaded = np.linalg.norm(force_n, axis=-1, keepdims=True) < _UNLOADED_N
    point_m = np.where(np.isfinite(point_m), point_m, np.where(unloaded, 0.0, np.nan))
    torque_nm = np.where(np.isfinite(torque_nm), torque_nm, 0.0)
    return np.concatenate([force_n, np.cross(point_m, force_n) + torque_nm], axis=-1)


def distinct(labels: Iterable[str]) -> tuple[str, ...]:
    """Number repeated labels to keep them apart: the second RKNE becomes RKNE#2."""
    seen: Counter[str] = Counter()
    names = []
    for label in labels:
        seen[label] += 1
        names.append(label if seen[label] == 1 else f"{label}#{seen[label]}")
    return tuple(names)
