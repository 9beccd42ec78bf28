"""The study file that `init` writes."""

import json
import os
import re
import textwrap
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.io.recording import distinct
from nmsgarment.skeleton import static
from nmsgarment.skeleton.markers import SIDES, of_one_person, people_in
from nmsgarment.study.config import BLANK, TAKEN_NAMES
from nmsgarment.study.files import staged
from nmsgarment.study.inventory import File, Inventory, Trial


@dataclass(frozen=True)
class Draft:
    path: Path
    trials: int
    blanks: list[str]
    unused: dict[str, str]


def write(folder: Path, path: Path, *, mass_kg: float | None = None, side: str | None = None) -> Draft:
    if path.exists():
        raise InputError("it is there already, and may hold your work", "Move it, or name another with --out.", path)
    if side not in (None, *SIDES):
        raise InputError(f"the side cannot be '{side}'", "Give right or left.")
    found = Inventory.of(folder)
    if not any(trial.motion for trial in found.trials):
        reasons = "".join(f" {name}: {why}" for name, why in list(found.unused.items())[:3])
        raise InputError("it holds no moving trial with markers or joint angles", f"Add one.{reasons}", folder)
    writer = _Writer(found, Path(os.path.relpath(folder.resolve(), path.resolve().parent)), side)
    lines = writer.lines(mass_kg)
    with staged(path.parent) as staging:
        (staging / path.name).write_text("\n".join(lines) + "\n", "utf-8")
    blanks = [line for line in lines if BLANK in line and not line.startswith("#")]
    return Draft(path, len(found.trials), blanks, found.unused)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _remark(text: str) -> list[str]:
    return textwrap.wrap(_printable(text), 118, initial_indent="# ", subsequent_indent="# ")


def _printable(text: str) -> str:
    return "".join(sign if sign.isprintable() else " " for sign in text)


class _Writer:
    def __init__(self, found: Inventory, folder: Path, side: str | None) -> None:
        self.found, self.folder = found, folder
        self.moving = [trial for trial in found.trials if trial.motion]
        self.segments = list(dict.fromkeys(own.layout for trial in self.moving for own in trial.garments))
        self.emg = [trial.emg for trial in self.moving if trial.emg]
        sided = Counter(own for file in self.emg[:1] for _, own in file.muscles if own)
        self.side = side or max(SIDES, key=lambda own: sided[own])
        self.why_side = (
            "" if side else "  # the leg with the most EMG" if sided["right"] != sided["left"] else "  # assumed"
        )
        self.bipolar: dict[str, str] = {}
        self.left_out: list[str] = []
        for (muscle, own), channel in reversed(self.emg[0].muscles.items() if self.emg else {}.items()):
            if own not in ("", self.side):
                continue
            if any(file.muscles.get((muscle, own)) != channel for file in self.emg):
                self.left_out.append(f"{channel} is left out: not every trial's file has a channel of that name.")
            elif all(channel in file.idle for file in self.emg):
                self.left_out.append(f"{channel} is left out: it shows no activity.")
            else:
                self.bipolar[muscle] = channel

    def lines(self, mass_kg: float | None) -> list[str]:
        head = _remark("Written by `nmsgarment init`. Check what it assumed. docs/study-file.md describes every key.")
        head += ["synthetic = true  # as the folder's truth/ shows"] * self.found.synthetic
        unused = [line for name, why in self.found.unused.items() for line in _remark(f"Not used: {name}: {why}")]
        return [*head, *self._subject(mass_kg), *self._sources(), *self._trials(), *["", *unused][: 2 * len(unused)]]

    def _file(self, file: File) -> str:
        return _quoted((self.folder / file.name).as_posix())

    def _subject(self, mass_kg: float | None) -> list[str]:
        still, files = self.found.static, [self.found.static, *(trial.motion for trial in self.moving)]
        stated = next((own.mass_kg for own in files if own and own.mass_kg and 5 <= own.mass_kg <= 400), None)
        if mass_kg or stated:
            mass = f"{mass_kg:g}" if mass_kg else f"{stated:.2f}  # as the C3D file states"
        elif still and 15 < still.load_kg < 300:
            mass = f"{still.load_kg:.1f}  # weighed in the static trial, if both feet were on plates"
        else:
            mass = f'"{BLANK}"  # the body mass, as a number without quotes'
        lines = ["", "[subject]", f"mass_kg = {mass}", f'side = "{self.side}"{self.why_side}']
        if still is None or still.markers is None:
            if all(trial.motion and trial.motion.markers is None for trial in self.moving):
                return [*lines, f'height_m = "{BLANK}"  # as a number without quotes']
            return [*lines, f'static = "{BLANK}"  # a file with the subject standing still; none was found']
        lines.append(f"static = {self._file(still)}")
        if len(people := people_in(still.markers)) > 1:
            return [*lines, f'marker_prefix = "{BLANK}"  # one of {_printable(", ".join(people))}']
        markers = of_one_person(still.markers, None)
        if missing := static.missing_landmarks(markers, self.side):
            seen = [name for name in markers.channels if np.isfinite(markers[name]).any()]
            how = "Give each its label. If it has no marker, export it as a virtual one from your capture software."
            lines += [
                "",
                *_remark(f"These landmarks were not recognised. {how} The static trial has: {', '.join(seen)}"),
            ]
            lines += ["[markers]", *(f'"{BLANK} {number}" = "{own}"' for number, own in enumerate(missing, 1))]
        return lines

    def _sources(self) -> list[str]:
        lines = []
        for segment in self.segments:
            layout = f'"{BLANK}"  # "shank-8x8" or "thigh-8x8"' if segment == "?" else f'"{segment}-8x8"'
            lines += ["", f"[garment.{segment.replace('?', 'leg')}]", f"layout = {layout}"]
            lines += _remark("The muscles are found by themselves. To choose electrodes: pairs = { TA = [6, 7] }")
        if self.bipolar:
            lines += ["", "[bipolar]  # muscle = channel, guessed from the names"]
            lines += [f"{muscle} = {_quoted(channel)}" for muscle, channel in self.bipolar.items()]
        lines += [line for why in self.left_out for line in _remark(why)]
        if self.emg and (others := self.emg[0].unknown_emg):
            how = "Add" if self.bipolar else "To estimate torque from EMG, add a table [bipolar] with"
            lines += ["", *_remark(f'{how} lines such as SOL = "CHANNEL" for any of these: {", ".join(others[:80])}')]
        first = self.moving[0]
        apart = [
            own for own in (*first.garments, first.emg if self.bipolar else None) if own and own is not first.motion
        ]
        if apart:
            lines += ["", *_remark("The EMG files are taken to be on the motion's clock. If they are not, give each "
                                   "trial an offset_s, or name the channels with the trigger pulses:")]  # fmt: skip
            pulsed = [own.triggers[0] if own and own.triggers else "CHANNEL" for own in (apart[0], first.motion)]
            lines += ["# [sync]", f"# emg = {_quoted(pulsed[0])}", f"# motion = {_quoted(pulsed[1])}"]
        return lines

    def _trials(self) -> list[str]:
        """The last third of the trials with forces validate."""
        loaded = [trial for trial in self.moving if trial.forces]
        held_out = loaded[len(loaded) - round(len(loaded) / 3) :]
        stems = (Path((t.motion or t.emg or t.garments[0]).name).stem for t in self._usable())
        names = distinct(re.sub(r"[^\w+-]+", "_", stem).strip("_+-")[:70] or "trial" for stem in stems)
        lines = []
        for trial, name in zip(self._usable(), names, strict=True):
            name = name.replace("#", "-") + "_trial" * (name.casefold() in TAKEN_NAMES)
            use = "mvc" if not trial.motion else "validate" if trial in held_out else "calibrate"
            own = ["[[trial]]", f"name = {_quoted(name)}", f'use = "{use}"', *self._files(trial)]
            if trial.motion and not trial.forces:
                why = "It has no ground forces. Name a file as `forces`, or set ground_contact = false."
                own = (
                    [*_remark(why), *(f"# {line}" for line in own)]
                    if loaded
                    else [*own, f'forces = "{BLANK}"  # {why}']
                )
            lines += ["", *own]
        return lines + (
            _remark("With one trial, nothing is validated. Two with a `window_s` each can share its files.")
            * (len(loaded) == 1)
        )

    def _usable(self) -> list[Trial]:
        return [trial for trial in self.found.trials if trial.motion or trial.garments or (trial.emg and self.bipolar)]

    def _files(self, trial: Trial) -> list[str]:
        named = {"motion": trial.motion, "forces": trial.forces, "emg": trial.emg if self.bipolar else None}
        lines = [
            f"{k} = {self._file(own)}" for k, own in named.items() if own and (k == "motion" or own is not trial.motion)
        ]
        if self.bipolar and trial.motion and not trial.emg:
            lines.append(f'emg = "{BLANK}"  # its file of bipolar EMG')
        # A lab marks the strides that it has checked, and its own software computes no others.
        if trial.motion and len(marked_s := trial.motion.strikes_s[self.side]) > 1 and np.ptp(marked_s) > 0.5:
            lines.append(
                f"window_s = [{min(marked_s):.3f}, {max(marked_s):.3f}]  # the gait cycles that the file marks"
            )
        worn = {segment: f'"{BLANK}"' for segment in self.segments if trial.motion}
        worn |= {own.layout: self._file(own) for own in trial.garments if own.layout in self.segments}
        listed = ", ".join(f"{segment.replace('?', 'leg')} = {file}" for segment, file in worn.items())
        return lines + [f"garment = {{ {listed} }}"] * bool(worn)
