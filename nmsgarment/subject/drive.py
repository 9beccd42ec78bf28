"""Which EMG signal drives which muscle-tendon unit (MTU), and which joints that lets us estimate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel

from nmsgarment.errors import InputError, suggest
from nmsgarment.notes import Note
from nmsgarment.runtime import assets
from nmsgarment.skeleton.coordinates import Coordinate
from nmsgarment.subject import anatomy


class Drive(BaseModel):
    """The weights from EMG signals to the model's MTUs, and the joints that those let us estimate."""

    signals: list[str]
    weights: dict[str, dict[str, float]]  # by MTU, then signal
    groups: list[str]  # of each MTU
    left_out: list[str]  # the MTUs that are not in the model
    joints: list[str]  # the names of the estimated coordinates
    notes: list[Note]

    @property
    def unmeasured(self) -> list[str]:
        """The MTUs that are in the model without any EMG."""
        return [name for name, by in self.weights.items() if not by]

    def matrix(self) -> np.ndarray:
        """Return the weights as a (signal, MTU) matrix."""
        rows = [[by.get(signal, 0.0) for by in self.weights.values()] for signal in self.signals]
        return np.reshape(rows, (len(self.signals), len(self.weights)))

    def shares(self) -> np.ndarray:
        """Return the `matrix` with each MTU's weights scaled to a sum of 1. An MTU without EMG has zeros."""
        matrix = self.matrix()
        return matrix / matrix.sum(axis=0).clip(1e-12)


def connect(
    mtus: Sequence[Mapping[str, Any]],
    coordinates: Sequence[Coordinate],
    signals: Sequence[str],
    given: Mapping[str, Mapping[str, float]],
    *,
    unmeasured: bool = False,
    deep: bool = False,
    only: Sequence[str] = (),
    every_joint: bool = False,
) -> Drive:
    """Connect the signals to the MTUs, and find which of the coordinates can then be estimated.

    Each of `mtus` has its `name` and the `joints` that it crosses. The weights that are `given` override those of
    osim_assets/muscles.toml. Their keys are the MTUs' names, with or without the side.

    With `unmeasured`, MTUs without EMG stay in the model, unless `given` leaves them out. Otherwise, with
    `deep`, the deep plantar flexors follow the soleus. With `only`, all other MTUs and their signals are left out.
    With `every_joint`, a coordinate is estimated even if none of its muscles has EMG.
    """
    stem_of = {mtu["name"]: mtu["name"].removesuffix(f"_{coordinates[0].side[0]}") for mtu in mtus}
    _check_given(given, stem_of, signals)
    weights = {}
    for name, stem in stem_of.items():
        usual = _usual_weights(stem, signals, follows=deep and not unmeasured)
        weights[name] = dict(given.get(name, given.get(stem, usual)))
    unused = _unused(signals, weights)
    signals = [signal for signal in signals if signal not in unused]
    if only:
        wanted = _named(only, stem_of)
        weights = {name: by if name in wanted else {} for name, by in weights.items()}
        signals = [signal for signal in signals if any(signal in by for by in weights.values())]
        unmeasured = False
        if not signals:
            raise InputError("none of the `muscles` in [methods.hill] has EMG", "Name others, or remove that key.")

    crossed = {mtu["name"]: mtu["joints"] for mtu in mtus}
    driven = [name for name in weights if weights[name]]
    describing = list(weights) if every_joint and unmeasured else driven
    estimated = [joint for joint in coordinates if any(joint.is_described_by(crossed[name]) for name in describing)]
    if not estimated:
        labels = " or the ".join(coordinate.words for coordinate in coordinates)
        raise InputError(f"no muscle of the {labels} has EMG", "Name other `coordinates` in [subject].")

    def stays(name: str) -> bool:
        is_named = name in given or stem_of[name] in given
        is_needed = any(joint.is_described_by(crossed[name]) for joint in estimated)
        return name in driven or (unmeasured and is_needed and not is_named)

    kept = list(filter(stays, weights))
    return Drive(
        signals=list(signals),
        weights={name: weights[name] for name in kept},
        groups=[anatomy.mtu_table().get(stem_of[name], {}).get("group", name) for name in kept],
        left_out=[name for name in weights if name not in kept],
        joints=[coordinate.name for coordinate in estimated],
        notes=_on_unused(unused) + _joint_notes(coordinates, estimated, signals, fills_in=every_joint and unmeasured),
    )


def mtu_named(name: str, drive: Drive) -> str:
    """Find one of the drive's MTUs by its name, which may lack the side or be that of gait2392."""
    for mtu in drive.weights:
        if name in (mtu, mtu[:-2], anatomy.usual_name(mtu)):
            return mtu
    stems = [mtu[:-2] for mtu in drive.weights]
    raise InputError(f"`fascicles` names '{name}', and no muscle of that name has EMG", suggest(name, stems))


def _usual_weights(stem: str, signals: Sequence[str], *, follows: bool) -> dict[str, float]:
    """Return an MTU's weights by muscles.toml: the mean of the first choice of signals of which any is measured.

    With `follows`, an MTU that the table lets follow a measured signal takes that one instead.
    """
    entry = anatomy.mtu_table().get(stem, {})
    if follows and entry.get("follows") in signals:
        return {entry["follows"]: 1.0}
    for choice in entry.get("emg", []):
        measured = [signal for signal in choice if signal in signals]
        if measured:
            return dict.fromkeys(measured, 1 / len(measured))
    return {}


def _named(names: Sequence[str], stem_of: Mapping[str, str]) -> set[str]:
    """Find the MTUs with these names, which may lack the side or be those of gait2392."""
    found = set()
    for name in names:
        spellings = {name, anatomy.mtu_table().get(name, {}).get("also")}
        matches = {mtu for mtu, stem in stem_of.items() if {mtu, stem} & spellings}
        if not matches:
            raise _no_such_muscle(name, stem_of)
        found |= matches
    return found


def _no_such_muscle(name: str, stem_of: Mapping[str, str]) -> InputError:
    cause = f"no muscle '{name}' crosses the ankle or knee, or another of the `coordinates`"
    return InputError(cause, suggest(name, stem_of.values()))


def _check_given(given: Mapping[str, Mapping[str, float]], stem_of: Mapping[str, str], signals: Sequence[str]) -> None:
    """Refuse weights for an unknown MTU, or from a signal that is not measured."""
    for name, weights in given.items():
        if name not in (*stem_of, *stem_of.values()):
            raise _no_such_muscle(name, stem_of)
        for signal in weights:
            if signal not in signals:
                raise InputError(f"'{signal}' drives {name} but is not measured", suggest(signal, signals))


def _unused(signals: Sequence[str], weights: Mapping[str, Mapping[str, float]]) -> list[str]:
    """List the signals of known muscles that drive none of these MTUs. Refuse such a signal with an unknown name."""
    known = assets.table("channels")
    unused = [signal for signal in signals if not any(signal in by_signal for by_signal in weights.values())]
    for signal in unused:
        if signal not in known:
            remedy = f"{suggest(signal, known)} Or connect it in [muscles]: tib_post = {{ {signal} = 1 }}."
            raise InputError(f"the EMG '{signal}' drives no muscle", remedy)
    return unused


def _on_unused(signals: Sequence[str]) -> list[Note]:
    if not signals:
        return []
    message = f"The EMG of {', '.join(signals)} drives none of the model's muscles at the study's `coordinates`."
    remedy = 'For the hip, add "hip_flexion" to those in [subject]. Or connect it to a muscle in [muscles].'
    return [Note("emg-unused", message, remedy, signals=tuple(signals))]


def _joint_notes(
    wanted: Sequence[Coordinate], estimated: Sequence[Coordinate], signals: Sequence[str], *, fills_in: bool
) -> list[Note]:
    """Name the joints that are not estimated, and those with EMG for one direction only, unless a method `fills_in`."""
    notes = []
    for joint in wanted:
        if joint not in estimated:
            message = f"The {joint.words} is not estimated, as none of its own muscles has EMG."
            notes.append(Note("joint-not-estimated", message, signals=(joint.name,)))
        elif not (fills_in or all(set(one_way) & set(signals) for one_way in joint.antagonists)):
            message = f"The {joint.words} has EMG for one direction only, so its torque misses the antagonists."
            notes.append(Note("no-antagonists", message, signals=(joint.name,)))
    return notes
