"""Which EMG signal drives which muscle-tendon unit (MTU), and which joints that lets us estimate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel

from nmsgarment.errors import InputError, suggest
from nmsgarment.notes import Note
from nmsgarment.skeleton.coordinates import Coordinate
from nmsgarment.subject import anatomy


class Drive(BaseModel):
    signals: list[str]
    weights: dict[str, dict[str, float]]  # by MTU, then signal
    groups: list[str]  # of each MTU
    left_out: list[str]
    joints: list[str]
    notes: list[Note]

    @property
    def unmeasured(self) -> list[str]:
        """The MTUs that are in the model without any EMG."""
        return [name for name, by in self.weights.items() if not by]

    def matrix(self) -> np.ndarray:
        """Return the weights as a (signal, MTU) matrix."""
        return np.array([[by.get(signal, 0.0) for by in self.weights.values()] for signal in self.signals])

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
) -> Drive:
    """`given` overrides osim_assets/muscles.toml. Its keys are the MTUs' names, with or without the side.

    With `unmeasured`, MTUs without EMG stay in the model, unless `given` leaves them out. Otherwise, with
    `deep`, the deep plantar flexors follow the soleus. With `only`, all other MTUs and their signals are left out.
    """
    stem_of = {mtu["name"]: mtu["name"].removesuffix(f"_{coordinates[0].side[0]}") for mtu in mtus}
    _check_given(given, stem_of, signals)
    weights = {}
    for name, stem in stem_of.items():
        usual = _usual_weights(stem, signals, follows=deep and not unmeasured)
        weights[name] = dict(given.get(name, given.get(stem, usual)))
    _check_all_drive(signals, weights)
    if only:
        wanted = _named(only, stem_of)
        weights = {name: by if name in wanted else {} for name, by in weights.items()}
        signals, unmeasured = [signal for signal in signals if any(signal in by for by in weights.values())], False
        if not signals:
            raise InputError("none of the `muscles` in [methods.hill] has EMG", "Name others, or remove that key.")

    crossed = {mtu["name"]: mtu["joints"] for mtu in mtus}
    driven = [name for name in weights if weights[name]]
    estimated = [joint for joint in coordinates if any(joint.is_described_by(crossed[name]) for name in driven)]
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
        notes=_joint_notes(coordinates, estimated, signals),
    )


def _usual_weights(stem: str, signals: Sequence[str], *, follows: bool) -> dict[str, float]:
    """The mean of the first choice of signals of which any is measured."""
    entry = anatomy.mtu_table().get(stem, {})
    if follows and entry.get("follows") in signals:
        return {entry["follows"]: 1.0}
    for choice in entry.get("emg", []):
        if measured := [signal for signal in choice if signal in signals]:
            return dict.fromkeys(measured, 1 / len(measured))
    return {}


def _named(names: Sequence[str], stem_of: Mapping[str, str]) -> set[str]:
    """The MTUs with these names, or with gait2392's for them."""
    found = set()
    for name in names:
        spellings = {name, anatomy.mtu_table().get(name, {}).get("also")}
        if not (matches := {mtu for mtu, stem in stem_of.items() if {mtu, stem} & spellings}):
            raise InputError(
                f"no muscle '{name}' crosses the ankle or knee, or another of the `coordinates`",
                suggest(name, stem_of.values()),
            )
        found |= matches
    return found


def _check_given(given: Mapping[str, Mapping[str, float]], stem_of: Mapping[str, str], signals: Sequence[str]) -> None:
    for name, weights in given.items():
        if name not in (*stem_of, *stem_of.values()):
            raise InputError(
                f"no muscle '{name}' crosses the ankle or knee, or another of the `coordinates`",
                suggest(name, stem_of.values()),
            )
        if absent := [signal for signal in weights if signal not in signals]:
            raise InputError(f"'{absent[0]}' drives {name} but is not measured", suggest(absent[0], signals))


def _check_all_drive(signals: Sequence[str], weights: Mapping[str, Mapping[str, float]]) -> None:
    known = dict.fromkeys(
        signal for entry in anatomy.mtu_table().values() for choice in entry["emg"] for signal in choice
    )
    for signal in signals:
        if any(signal in by_signal for by_signal in weights.values()):
            continue
        if signal in known:
            remedy = f"Remove {signal} from the study, or connect it in [muscles]: MUSCLE = {{ {signal} = 1 }}."
            raise InputError(f"the model has no muscle for {signal}, so that EMG drives no muscle", remedy)
        remedy = f"{suggest(signal, known)} Or connect it in [muscles]: tib_post = {{ {signal} = 1 }}."
        raise InputError(f"the EMG '{signal}' drives no muscle", remedy)


def _joint_notes(wanted: Sequence[Coordinate], estimated: Sequence[Coordinate], signals: Sequence[str]) -> list[Note]:
    notes = []
    for joint in wanted:
        if joint not in estimated:
            message = f"The {joint.words} is not estimated, as none of its own muscles has EMG."
            notes.append(Note("joint-not-estimated", message, signals=(joint.name,)))
        elif not all(set(one_way) & set(signals) for one_way in joint.antagonists):
            message = f"The {joint.words} has EMG for one direction only, so its torque misses the antagonists."
            notes.append(Note("no-antagonists", message, signals=(joint.name,)))
    return notes
