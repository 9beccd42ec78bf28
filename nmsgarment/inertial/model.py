"""One person's inertial sensors, calibrated against markers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.inertial import events, mounting, tilt
from nmsgarment.inertial.angle_map import OUTPUTS, AngleMap, Leg
from nmsgarment.inertial.channels import NEEDED
from nmsgarment.inertial.mounting import Landmarks
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete, runs, spans, spans_s

_FOLDS = 4
_ALIKE, _UNLIKE = 0.21, 0.6  # in `mounting.unlikeness`: other walks stay under the first, and a run under the second
_MOVED_DEG = 30.0  # running alone looks like a shank's sensor that has turned by 20°
_BACKWARDS_RAD = np.radians(-25)
_LYING = 0.85  # of gravity along the knee's axis, beyond which the pitch is unknown


@dataclass(frozen=True)
class SensorTrial:
    """A calibration trial. Its angles are the `OUTPUTS`, on the clock of the `segments`."""

    sensors: TimeSeries  # `tilt.tilted`
    segments: TimeSeries  # `mounting.turning`
    angles_rad: np.ndarray
    donning: int


@dataclass(frozen=True)
class Placement:
    """How the sensors sit in one donning."""

    segments: tuple[str, ...]
    mountings: np.ndarray
    notes: tuple[Note, ...] = ()

    def of(self, segments: Sequence[str]) -> "Placement":
        """Those among them that it knows."""
        kept = tuple(segment for segment in self.segments if segment in segments)
        return replace(self, segments=kept, mountings=self.mountings[[self.segments.index(name) for name in kept]])


class InertialModel:
    """All that it learns is in `state`. It has a map for each set of sensors that a trial may come with."""

    def __init__(self, segments: Sequence[str]) -> None:
        self.segments = tuple(segments)
        self.state: dict[str, np.ndarray] = {}

    def fit(
        self, examples: Sequence[SensorTrial], standing: TimeSeries | None
    ) -> dict[tuple[str, ...], list[TimeSeries]]:
        """Returns each example's angles as they are when its part of the calibration is left out, by set of sensors."""
        examples = [
            replace(e, sensors=e.sensors.select(self.segments), segments=e.segments.select(self.segments))
            for e in examples
        ]
        donnings = list(dict.fromkeys(example.donning for example in examples))
        groups = [[(e.sensors, e.segments) for e in examples if e.donning == donning] for donning in donnings]
        self.state = {"donnings": np.array(donnings), "mountings": np.array(list(map(mounting.from_markers, groups)))}

        first = [sensors for sensors, _ in groups[0]]
        walks = [walk for sensors in first if (walk := mounting.strides(sensors))]
        # The gentlest strides are a walk's, which is what a new donning is matched to.
        walk = min(walks, key=lambda walk: float(np.square(walk.data[..., 3:]).sum() / len(walk)), default=None)
        has_all = standing and set(self.segments) <= set(standing.channels)
        rest = (
            standing.select(self.segments)
            if standing and has_all
            else next(filter(None, map(mounting.still, first)), None)
        )
        landmarks = Landmarks.of(walk, rest, len(self.segments)).turned(self.state["mountings"][0])
        self.state |= {f"landmarks.{name}": array for name, array in vars(landmarks).items()}

        optional = self.segments[len(NEEDED) :]
        sets = [NEEDED + extra for count in range(len(optional) + 1) for extra in combinations(optional, count)]
        return {segments: self._fit_map(examples, segments) for segments in sets}

    def as_calibrated(self, donning: int | None = None) -> Placement | None:
        """By default the first donning's."""
        donnings = self.state["donnings"].tolist()
        if donning is not None and donning not in donnings:
            return None
        return Placement(self.segments, self.state["mountings"][0 if donning is None else donnings.index(donning)])

    def redonned(self, trials: Sequence[TimeSeries], standing: TimeSeries | None) -> Placement:
        """From the trial that is most like the calibration's walking. A pelvis has no clear axis, and is left out."""
        segments = [s for s in self.segments if s != "pelvis" and all(s in sensors.channels for sensors in trials)]
        trials = [sensors.select(segments) for sensors in trials]
        if not (standing and set(segments) <= set(standing.channels)):
            standing = next(filter(None, map(mounting.still, trials)), None)
        standing = standing and standing.select(segments)
        if np.isnan(self.state["landmarks.swing_axis"]).any():
            raise InputError("the model has no strides to place re-donned sensors by", "Calibrate on a walk too.")
        walks = [walk for sensors in trials if (walk := mounting.strides(sensors))]
        placed = [(walk, *self._placed(walk, standing)) for walk in walks]
        least = min((unlikeness for _, _, unlikeness, _ in placed), default=np.inf)
        swapped = (self._placed(_swapped(walk), standing and _swapped(standing))[1] for walk in walks)
        if min(swapped, default=np.inf) < min(_ALIKE, 0.7 * least):
            raise InputError(mounting.SWAPPED, mounting.SWAP_BACK)
        if not (fitting := [found for found in placed if found[2] < (_UNLIKE if found[3] else _ALIKE)]):
            remedy = "Add a trial of this donning in which the subject stands still and then walks a few strides."
            raise InputError("the inertial sensors were put on again, and no walk shows how they sit", remedy)
        walk, mountings, _, stood = min(fitting, key=lambda found: found[2])
        mountings = mountings if stood else mounting.fitted_to_strides(walk, mountings, self.map(segments).centres)
        first = self.state["mountings"][0][[self.segments.index(segment) for segment in segments]]
        turned = ", ".join(
            f"{s} {deg:.0f}°" for s, deg in zip(segments, mounting.apart_deg(mountings, first), strict=True)
        )
        how = f"{'standing and ' * stood}strides"
        message = f"The inertial sensors are placed anew from {how}. They have turned: {turned}."
        note = Note("donning-corrected", message, signals=tuple(segments))
        return Placement(tuple(segments), mountings, (note,))

    def checked(self, sensors: TimeSeries, placement: Placement) -> Placement:
        """`placement`, unless the trial shows a familiar walk with sensors that have clearly moved."""
        needed = placement.of(NEEDED)
        if np.isnan(self.state["landmarks.swing_axis"]).any() or not (walk := mounting.strides(sensors.select(NEEDED))):
            return placement
        if (as_placed := mounting.unlikeness(walk, needed.mountings, self.map(NEEDED).centres)) < _ALIKE:
            return placement
        (mountings, moved, _), (_, swapped, _) = (self._placed(tried, None) for tried in (walk, _swapped(walk)))
        if min(moved, swapped) > min(_ALIKE, 0.6 * as_placed):
            return placement
        if swapped > moved and mounting.apart_deg(mountings, needed.mountings).max() < _MOVED_DEG:
            return placement
        found = self.redonned([sensors], None)
        note = Note("donning-corrected", "The inertial sensors seem to have been put on again.")
        return replace(found, notes=(note, *found.notes))

    def angles(self, sensors: TimeSeries, placement: Placement) -> tuple[TimeSeries, list[Note]]:
        """The `OUTPUTS` in radians, and notes."""
        features, geometric_rad = self._legs(sensors, placement)
        angles_rad, notes = geometric_rad + self.map(placement.segments).correction_rad(features), list(placement.notes)
        sideways = np.abs(sensors["shank"][:, :3] @ placement.mountings[1, 2]) > _LYING
        if sideways.sum() > complete(angles_rad).sum() / 2:
            cause = "the shank's sensor lies on its side for most of the trial"
            raise InputError(cause, "If it was put on again, give the trial a new `donning`.")
        if sideways.any():
            message = f"The leg lies on its side from {spans(sensors, sideways)}. Nothing is estimated there."
            notes.append(Note("leg-on-its-side", message, signals=("shank",), spans_s=spans_s(sensors, sideways)))
        angles_rad[sideways] = np.nan
        if np.mean(angles_rad[complete(angles_rad), 1] < _BACKWARDS_RAD) > 0.1:
            remedy = (
                f"If they were put on again, give the trial a new `donning`. Or they are swapped. {mounting.SWAP_BACK}"
            )
            raise InputError("by the inertial sensors, the knee bends backwards", remedy)
        return replace(sensors, data=angles_rad, channels=OUTPUTS, unit="rad"), notes

    @staticmethod
    def events_s(sensors: TimeSeries, placement: Placement) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Foot strikes and toe-offs."""
        swing_rad_s = sensors["shank"][:, 3:] @ placement.mountings[1, 2]
        return events.strikes_and_toe_offs_s(replace(sensors, data=swing_rad_s[:, None], channels=("shank",)))

    def map(self, segments: Sequence[str]) -> AngleMap:
        return AngleMap(*(self.state[f"{'+'.join(segments)}.{name}"] for name in ("offsets_rad", "centres", "weights")))

    def _placed(self, walk: TimeSeries, standing: TimeSeries | None) -> tuple[np.ndarray, float, bool]:
        usual = Landmarks(*(self.state[f"landmarks.{name}"] for name in Landmarks.__dataclass_fields__))
        usual = usual.of_segments([self.segments.index(segment) for segment in walk.channels])
        return mounting.from_strides(walk, standing, usual, self.map(walk.channels).centres)

    @staticmethod
    def _legs(sensors: TimeSeries, placement: Placement) -> tuple[np.ndarray, np.ndarray]:
        """The features and the geometric angles of a `Leg`, with NaN in gaps."""
        pitches_rad = tilt.pitches(sensors.select(placement.segments).data[..., :3], placement.mountings)
        width = Leg.of(np.zeros_like(pitches_rad[:1]), placement.segments).features.shape[1]
        features, geometric_rad = np.full((len(sensors), width), np.nan), np.full((len(sensors), len(OUTPUTS)), np.nan)
        for run in runs(complete(pitches_rad)):
            leg = Leg.of(np.unwrap(pitches_rad[run], axis=0), placement.segments)
            features[run], geometric_rad[run] = leg.features, leg.geometric_rad
        return features, geometric_rad

    def _fit_map(self, examples: Sequence[SensorTrial], segments: tuple[str, ...]) -> list[TimeSeries]:
        rows = []
        for example in examples:
            placement = self.as_calibrated(example.donning)
            assert placement is not None
            both = np.hstack(self._legs(example.sensors, placement.of(segments)))
            rows.append(replace(example.sensors, data=both, channels=("",) * both.shape[1]).at(example.segments.time_s))
        features, geometric_rad = np.hsplit(np.concatenate(rows), [-len(OUTPUTS)])
        missed_rad = np.concatenate([example.angles_rad for example in examples]) - geometric_rad
        fitted = AngleMap.fit(features, missed_rad)
        self.state |= {f"{'+'.join(segments)}.{name}": array for name, array in vars(fitted).items()}

        left_out = np.full_like(missed_rad, np.nan)
        for fold in np.array_split(np.flatnonzero(complete(features) & complete(missed_rad)), _FOLDS):
            others = AngleMap.fit(np.delete(features, fold, axis=0), np.delete(missed_rad, fold, axis=0))
            left_out[fold] = geometric_rad[fold] + others.correction_rad(features[fold])
        parts = np.split(left_out, np.cumsum([len(row) for row in rows])[:-1])
        return [
            replace(e.segments, data=part, channels=OUTPUTS, unit="rad")
            for e, part in zip(examples, parts, strict=True)
        ]


def _swapped(sensors: TimeSeries) -> TimeSeries:
    return replace(sensors, data=sensors.data[:, [1, 0, *range(2, len(sensors.channels))]])
