"""One person's inertial sensors, calibrated against markers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.inertial import events, mounting, tilt
from nmsgarment.inertial.angle_map import OUTPUTS, AngleMap, Leg
from nmsgarment.inertial.channels import NEEDED
from nmsgarment.inertial.mounting import Landmarks, StrideMountings
from nmsgarment.inertial.slips import SlipWatch
from nmsgarment.monitor.withholding import is_throughout
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete, runs, spans, spans_s

_FOLDS = 4
_AFTER_A_GAP = 35  # frames
_ALIKE, _UNLIKE = 0.21, 0.6  # in `mounting.unlikeness`: other walks stay under the first, and a run under the second
_MOVED_DEG = 30.0  # running alone looks like a shank's sensor that has turned by 20°
_BACKWARDS_RAD = np.radians(-25)  # a knee angle that no knee reaches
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

    @property
    def knee_axis(self) -> np.ndarray:
        """Return the shank's z axis, which points to the right, in the axes of its sensor."""
        return self.mountings[1, 2]

    def of(self, segments: Sequence[str]) -> "Placement":
        """Return the placement of only those of `segments` that this one knows."""
        kept = tuple(segment for segment in self.segments if segment in segments)
        return replace(self, segments=kept, mountings=self.mountings[[self.segments.index(name) for name in kept]])


class InertialModel:
    """The map from one person's inertial sensors to their joint angles.

    It has an `AngleMap` for each set of sensors that a trial may come with. All that it learns is in `state`.
    """

    def __init__(self, segments: Sequence[str]) -> None:
        self.segments = tuple(segments)
        self.state: dict[str, np.ndarray] = {}

    def fit(
        self, examples: Sequence[SensorTrial], standing: TimeSeries | None
    ) -> dict[tuple[str, ...], list[TimeSeries]]:
        """Find how the sensors sit in each donning, and fit the maps to the markers' angles.

        Return, by set of sensors, each example's cross-validated angles: every part of the calibration is predicted by
        a map that was fitted without it.
        """
        examples = [
            replace(e, sensors=e.sensors.select(self.segments), segments=e.segments.select(self.segments))
            for e in examples
        ]
        donnings = list(dict.fromkeys(example.donning for example in examples))
        groups = [[(e.sensors, e.segments) for e in examples if e.donning == donning] for donning in donnings]
        mountings = [mounting.from_markers(group) for group in groups]
        self.state = {"donnings": np.array(donnings), "mountings": np.array(mountings)}
        self.keep_landmarks(self._landmarks([sensors for sensors, _ in groups[0]], standing))
        return self.fit_maps(examples)

    def fit_maps(self, examples: Sequence[SensorTrial]) -> dict[tuple[str, ...], list[TimeSeries]]:
        """Fit the map of each set of sensors, once it is known how they sit. Return what `fit` does."""
        optional = self.segments[len(NEEDED) :]
        sets = [NEEDED + extra for count in range(len(optional) + 1) for extra in combinations(optional, count)]
        return {segments: self._fit_map(examples, segments) for segments in sets}

    def keep_landmarks(self, landmarks: Landmarks) -> None:
        """Store the directions, in the segments' axes, that a new donning is matched to."""
        self.state |= {f"landmarks.{name}": array for name, array in vars(landmarks).items()}

    def _landmarks(self, trials: Sequence[TimeSeries], standing: TimeSeries | None) -> Landmarks:
        """Find the landmarks of the first donning's trials, in the segments' axes."""
        # The gentlest strides are a walk's, which is what a new donning is matched to.
        walk = min(_walks(trials), key=_vigour, default=None)
        rest = _at_rest(standing, trials, self.segments)
        return Landmarks.of(walk, rest, len(self.segments)).turned(self.state["mountings"][0])

    def as_calibrated(self, donning: int | None = None) -> Placement | None:
        """Return how the sensors sat in a donning, by default the first. Return None if the calibration lacks it."""
        donnings = self.state["donnings"].tolist()
        if donning is not None and donning not in donnings:
            return None
        index = 0 if donning is None else donnings.index(donning)
        return Placement(self.segments, self.state["mountings"][index])

    def redonned(self, trials: Sequence[TimeSeries], standing: TimeSeries | None) -> Placement:
        """Find how the sensors sit in a new donning, from its trial that is most like the calibration's walking.

        A pelvis has no clear axis, and is left out.
        """
        segments = [s for s in self.segments if s != "pelvis" and all(s in sensors.channels for sensors in trials)]
        trials = [sensors.select(segments) for sensors in trials]
        rest = _at_rest(standing, trials, segments)
        if not self._has_strides:
            raise InputError("the model has no strides to place re-donned sensors by", "Calibrate on a walk too.")
        walk, best = self._most_familiar(_walks(trials), rest)
        mountings = best.mountings
        if not best.stood:
            mountings = mounting.fitted_to_strides(walk, mountings, self.map(segments).centres)
        first = self.state["mountings"][0][[self.segments.index(segment) for segment in segments]]
        turns_deg = mounting.apart_deg(mountings, first)
        turned = ", ".join(f"{segment} {deg:.0f}°" for segment, deg in zip(segments, turns_deg, strict=True))
        how = "standing and strides" if best.stood else "strides"
        message = f"The inertial sensors are placed anew from {how}. They have turned: {turned}."
        note = Note("donning-corrected", message, signals=tuple(segments))
        return Placement(tuple(segments), mountings, (note,))

    def _most_familiar(
        self, walks: Sequence[TimeSeries], standing: TimeSeries | None
    ) -> tuple[TimeSeries, StrideMountings]:
        """Return the walk that is most like the calibration, with its mountings. Refuse sensors that seem swapped."""
        placed = [self._placed(walk, standing) for walk in walks]
        least = min((found.unlikeness for found in placed), default=np.inf)
        swapped_standing = _swapped(standing) if standing else None
        if_swapped = [self._placed(_swapped(walk), swapped_standing).unlikeness for walk in walks]
        if min(if_swapped, default=np.inf) < min(_ALIKE, 0.7 * least):
            raise InputError(mounting.SWAPPED, mounting.SWAP_BACK)
        familiar = [i for i, found in enumerate(placed) if found.unlikeness < (_UNLIKE if found.stood else _ALIKE)]
        if not familiar:
            remedy = "Add a trial of this donning in which the subject stands still and then walks a few strides."
            cause = "no markers have placed the inertial sensors in this donning, and no walk shows how they sit"
            raise InputError(cause, remedy)
        best = min(familiar, key=lambda index: placed[index].unlikeness)
        return walks[best], placed[best]

    def checked(self, sensors: TimeSeries, placement: Placement) -> Placement:
        """Return `placement`, or a new one if the trial shows a familiar walk with sensors that have clearly moved."""
        needed = placement.of(NEEDED)
        walk = mounting.strides(sensors.select(NEEDED)) if self._has_strides else None
        if not walk:
            return placement
        as_placed = mounting.unlikeness(walk, needed.mountings, self.map(NEEDED).centres)
        if as_placed < _ALIKE:
            return placement
        moved = self._placed(walk, None)
        swapped = self._placed(_swapped(walk), None)
        if min(moved.unlikeness, swapped.unlikeness) > min(_ALIKE, 0.6 * as_placed):
            return placement
        fits_unswapped = swapped.unlikeness > moved.unlikeness
        if fits_unswapped and mounting.apart_deg(moved.mountings, needed.mountings).max() < _MOVED_DEG:
            return placement
        found = self.redonned([sensors], None)
        note = Note("donning-corrected", "The inertial sensors seem to have been put on again.")
        return replace(found, notes=(note, *found.notes))

    def angles(self, sensors: TimeSeries, placement: Placement) -> tuple[TimeSeries, list[Note]]:
        """Estimate the joint angles in `OUTPUTS`, in radians, and return them with notes."""
        features, geometric_rad = self._legs(sensors, placement)
        angles_rad = geometric_rad + self.map(placement.segments).correction_rad(features)
        for gap in runs(~complete(angles_rad)):
            if gap.start:  # the features of the frames after it lack their past
                angles_rad[gap.stop : gap.stop + _AFTER_A_GAP] = np.nan
        slipped, on_slips = self._slipped(sensors, placement)
        angles_rad[slipped] = np.nan
        notes = [*placement.notes, *on_slips]
        sideways = np.abs(sensors["shank"][:, :3] @ placement.knee_axis) > _LYING
        if sideways.sum() > complete(angles_rad).sum() / 2:
            cause = "the shank's sensor lies on its side for most of the trial"
            raise InputError(cause, "If it was put on again, give the trial a new `donning`.")
        if sideways.any():
            message = f"The leg lies on its side from {spans(sensors, sideways)}. Nothing is estimated there."
            notes.append(Note("leg-on-its-side", message, signals=("shank",), spans_s=spans_s(sensors, sideways)))
        angles_rad[sideways] = np.nan
        knee_rad = angles_rad[complete(angles_rad), 1]
        if np.mean(knee_rad < _BACKWARDS_RAD) > 0.1:
            remedy = (
                f"If they were put on again, give the trial a new `donning`. Or they are swapped. {mounting.SWAP_BACK}"
            )
            raise InputError("by the inertial sensors, the knee bends backwards", remedy)
        return replace(sensors, data=angles_rad, channels=OUTPUTS, unit="rad"), notes

    def slip_watch(self, placement: Placement) -> SlipWatch | None:
        """Make the watch for sensors that sit like this. It needs strides in the calibration."""
        if not self._has_strides:
            return None
        swing_axes = self.state["landmarks.swing_axis"][: len(NEEDED)]
        return SlipWatch(placement.of(NEEDED).mountings, swing_axes, self.map(NEEDED).centres)

    def _slipped(self, sensors: TimeSeries, placement: Placement) -> tuple[np.ndarray, list[Note]]:
        """Mark the frames to withhold since a sensor has slipped, and name it. A whole trial is only warned of."""
        watch = self.slip_watch(placement)
        found = watch.of_trial(sensors.select(NEEDED).data) if watch else []
        withheld, notes = np.zeros(len(sensors), bool), []
        for _, frames in found:
            withheld[frames] = True
        strides = mounting.swinging(sensors)
        is_kept = is_throughout(withheld, strides, sensors.rate_hz)
        for slip, frames in found:
            mask = np.zeros(len(sensors), bool)
            mask[frames] = True
            message = (
                f"The {slip.segment}'s sensor seems to have slipped by {slip.degrees:.0f}°, from "
                f"{spans(sensors, mask)}.{'' if is_kept else ' Nothing is estimated there.'}"
            )
            remedy = (
                "Give that time a trial of its own, with a new `donning`. If the leg is really held otherwise, as in "
                "a crouch, this is a finding: calibrate on such a gait too."
            )
            notes.append(Note("sensor-slips", message, remedy, signals=(slip.segment,), spans_s=spans_s(sensors, mask)))
        return withheld & (not is_kept), notes

    @staticmethod
    def events_s(sensors: TimeSeries, placement: Placement) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Return the times of the foot strikes and of the toe-offs."""
        swing_rad_s = sensors["shank"][:, 3:] @ placement.knee_axis
        return events.strikes_and_toe_offs_s(replace(sensors, data=swing_rad_s[:, None], channels=("shank",)))

    def map(self, segments: Sequence[str]) -> AngleMap:
        """Return the fitted map for the sensors on these segments."""
        prefix = "+".join(segments)
        return AngleMap(*(self.state[f"{prefix}.{name}"] for name in ("offsets_rad", "centres", "weights")))

    @property
    def _has_strides(self) -> bool:
        """Tell whether the calibration had strides, which a new donning can be matched to."""
        return not np.isnan(self.state["landmarks.swing_axis"]).any()

    def _placed(self, walk: TimeSeries, standing: TimeSeries | None) -> StrideMountings:
        """Find the mountings that put this walk's landmarks where the calibration had them."""
        usual = Landmarks(*(self.state[f"landmarks.{name}"] for name in Landmarks.__dataclass_fields__))
        usual = usual.of_segments([self.segments.index(segment) for segment in walk.channels])
        return mounting.from_strides(walk, standing, usual, self.map(walk.channels).centres)

    @staticmethod
    def _legs(sensors: TimeSeries, placement: Placement) -> tuple[np.ndarray, np.ndarray]:
        """Return the features and the geometric angles of a `Leg` in every frame, with NaN in gaps."""
        pitches_rad = tilt.pitches(sensors.select(placement.segments).data[..., :3], placement.mountings)
        width = Leg.of(np.zeros_like(pitches_rad[:1]), placement.segments).features.shape[1]
        features = np.full((len(sensors), width), np.nan)
        geometric_rad = np.full((len(sensors), len(OUTPUTS)), np.nan)
        for run in runs(complete(pitches_rad)):
            leg = Leg.of(np.unwrap(pitches_rad[run], axis=0), placement.segments)
            features[run], geometric_rad[run] = leg.features, leg.geometric_rad
        return features, geometric_rad

    def _fit_map(self, examples: Sequence[SensorTrial], segments: tuple[str, ...]) -> list[TimeSeries]:
        """Fit and store the map for one set of sensors. Return each example's angles by blocked cross-validation."""
        rows = []
        for example in examples:
            placement = self.as_calibrated(example.donning)
            assert placement is not None
            both = np.hstack(self._legs(example.sensors, placement.of(segments)))
            on_sensors_clock = replace(example.sensors, data=both, channels=("",) * both.shape[1])
            rows.append(on_sensors_clock.at(example.segments.time_s))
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


def _walks(trials: Sequence[TimeSeries]) -> list[TimeSeries]:
    """Return the strides of each trial that has any."""
    return [walk for walk in map(mounting.strides, trials) if walk]


def _vigour(walk: TimeSeries) -> float:
    """Return the mean over time of the squared angular speeds, summed over the segments."""
    return float(np.square(walk.data[..., 3:]).sum() / len(walk))


def _at_rest(standing: TimeSeries | None, trials: Sequence[TimeSeries], segments: Sequence[str]) -> TimeSeries | None:
    """Return the standing trial if it has all these segments, and else the still frames of the first trial with any."""
    if standing and set(segments) <= set(standing.channels):
        return standing.select(segments)
    return next(filter(None, map(mounting.still, trials)), None)


def _swapped(sensors: TimeSeries) -> TimeSeries:
    """Exchange the signals of the thigh and the shank."""
    return replace(sensors, data=sensors.data[:, [1, 0, *range(2, len(sensors.channels))]])
