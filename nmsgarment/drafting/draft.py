"""The study file that `init` writes.

- The mass is the user's, else that of the C3D file, else that on the plates in the static trial.
- The leg is the user's, else the one with more EMG channels, else the right.
- An .osim file is the `model` if there is no static trial or no markers. It counts as scaled if its name says so or it
  has the subject's mass, unless the user gives a height.
- A gastrocnemius with no head named is GM, and a medial hamstring ST. A channel with no activity is left out.
- `window_s` spans the leg's marked foot strikes, if there are two and a plate is under one of those strides.
- The last third of the trials validate. So does the last third of a single one, if it has 8 steps in 4 s or more, or
  15 s on the plates.
- Inertial files are added as comments if no name tells the thigh's from the shank's.
"""

import json
import os
import re
import textwrap
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nmsgarment.drafting.contents import File, ModelFile
from nmsgarment.drafting.inventory import Inventory, TrialFiles, on_which_legs
from nmsgarment.errors import InputError
from nmsgarment.io.recording import distinct
from nmsgarment.runtime.files import staged
from nmsgarment.signals import TimeSeries
from nmsgarment.skeleton import static
from nmsgarment.skeleton.markers import SIDES, of_one_person, people_in
from nmsgarment.study.config.reading import BLANK, BOTH
from nmsgarment.study.config.schema import DEVICE_NAME, TAKEN_NAMES

_OF_THE_HIP = ("GMAX", "GMED", "ADDL", "ADDM", "ILIO")  # the signals whose muscles cross no other joint
_SAME_STEP_S = 0.15
_MOST_LINES, _MOST_NAMES = 5, 3  # on unused files
# A trial can be split if it is this long, or if it is shorter but has enough steps on the plates.
_LONG_S = 15.0
_LONG_WITH_STEPS_S = 4.0
_ENOUGH_STEPS = 8
_LOADED_KG = 15  # plates with a higher median load carry the subject
_NO_PLATES = (
    "No ground forces were found, so nothing will be fitted to the subject or validated. The calibrate trials give the "
    "EMG its scale: keep only walks at the subject's own speed as such. If there are forces, name their file as "
    "`forces` in each trial. If the foot touches nothing, set ground_contact = false."
)


@dataclass(frozen=True)
class Draft:
    """A study file that was written, with the lines that the user must fill in and the reason for each unused file."""

    path: Path
    trials: int
    blanks: list[str]
    unused: dict[str, str]


def write(
    folder: Path, path: Path, *, mass_kg: float | None = None, side: str | None = None, height_m: float | None = None
) -> Draft:
    """Draft a study file at `path` for the recordings in `folder`. What is not given is guessed, or left blank."""
    if path.exists():
        raise InputError("it is there already, and may hold your work", "Move it, or name another with --out.", path)
    if side not in (None, BOTH, *SIDES):
        raise InputError(f"the side cannot be '{side}'", "Give right, left or both.")
    found = Inventory.of(folder)
    if not any(trial.motion for trial in found.trials):
        reasons = "".join(f" {name}: {why}" for name, why in list(found.unused.items())[:3])
        raise InputError("it holds no moving trial with markers or joint angles", f"Add one.{reasons}", folder)
    writer = _Writer(found, Path(os.path.relpath(folder.resolve(), path.resolve().parent)), side)
    lines = writer.lines(mass_kg, height_m)
    with staged(path.parent) as staging:
        (staging / path.name).write_text("\n".join(lines) + "\n", "utf-8")
    blanks = [line for line in lines if BLANK in line and not line.startswith("#")]
    return Draft(path, lines.count("[[trial]]"), blanks, found.unused)


def summed_up(unused: dict[str, str]) -> list[str]:
    """Sum up the unused files in a line for each reason, and in a few lines at most."""
    names_of: dict[str, list[str]] = {}
    for name, why in unused.items():
        names_of.setdefault(why, []).append(name)
    groups = sorted(names_of.items(), key=lambda group: -len(group[1]))
    if len(groups) > _MOST_LINES:
        rest = [name for _, names in groups[_MOST_LINES - 1 :] for name in names]
        groups[_MOST_LINES - 1 :] = [("`nmsgarment inspect` tells why.", rest)]
    lines = []
    for why, names in groups:
        more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
        lines.append(f"Not used: {', '.join(names[:_MOST_NAMES])}{more}: {why}")
    return lines


def _quoted(text: str) -> str:
    """Return the text as a TOML string."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _remark(text: str) -> list[str]:
    """Wrap the text into lines of a TOML comment."""
    return textwrap.wrap(_printable(text), 118, initial_indent="# ", subsequent_indent="# ")


def _printable(text: str) -> str:
    return "".join(sign if sign.isprintable() else " " for sign in text)


class _Writer:
    """Turns an inventory into the lines of a study file. `folder` is the recordings' path from that file."""

    def __init__(self, found: Inventory, folder: Path, side: str | None) -> None:
        self.found = found
        self.folder = folder
        self.moving = [trial for trial in found.trials if trial.motion]
        self.segments = list(dict.fromkeys(garment.layout for trial in self.moving for garment in trial.garments))
        self.emg = [trial.emg for trial in self.moving if trial.emg]
        self.side, self.why_side = (side, "") if side else self._guess_side()
        self.legs = SIDES if self.side == BOTH else (self.side,)
        self.left_out: list[str] = []
        self.channels = {leg: self._choose_channels(leg) for leg in self.legs}
        self.bipolar = any(self.channels.values())
        if self.side == BOTH and self.segments:
            remedy = "Draft one leg, and add the other as docs/study-file.md shows."
            raise InputError("the files do not tell which leg each garment is on", remedy)

    def lines(self, mass_kg: float | None, height_m: float | None) -> list[str]:
        """Return the whole study file."""
        lines = _remark("Written by `nmsgarment init`. Check what it assumed. docs/study-file.md describes every key.")
        if self.found.synthetic:
            lines.append("synthetic = true  # as the folder's truth/ shows")
        lines += self._subject(mass_kg, height_m)
        lines += self._sources()
        lines += self._sensor_names()
        lines += self._sync()
        lines += self._methods()
        lines += self._trials()
        if self.found.unused:
            lines.append("")
            for summary in summed_up(self.found.unused):
                lines += _remark(summary)
        return lines

    def _guess_side(self) -> tuple[str, str]:
        """Return the leg with the most channels in the first trial's EMG, and a comment that says why."""
        muscles = self.emg[0].muscles if self.emg else {}
        counts = Counter(leg for _, leg in muscles)
        side = max(SIDES, key=lambda leg: counts[leg])
        if counts["right"] == counts["left"]:
            return side, "  # assumed"
        return side, "  # the leg with the most EMG"

    def _choose_channels(self, side: str) -> dict[str, str]:
        """Return the channel of each of that leg's muscles, and explain in `left_out` each that will not do."""
        bipolar = {}
        left_out = self.left_out
        muscles = self.emg[0].muscles if self.emg else {}
        for (muscle, leg), channel in reversed(muscles.items()):
            if leg not in ("", side):
                continue
            if not leg and self.side == BOTH:
                left_out.append(f"{channel} is left out: its name does not tell the leg.")
            elif any(emg.muscles.get((muscle, leg)) != channel for emg in self.emg):
                left_out.append(f"{channel} is left out: not every trial's file has a channel of that name.")
            elif all(channel in emg.idle for emg in self.emg):
                left_out.append(f"{channel} is left out: it shows no activity.")
            else:
                bipolar[muscle] = channel
        return bipolar

    def _file(self, file: File | ModelFile) -> str:
        """Return a file's path from the study file, in quotes."""
        return _quoted((self.folder / file.name).as_posix())

    def _subject(self, mass_kg: float | None, height_m: float | None) -> list[str]:
        """Return [subject], with a model that is scaled already, a static trial, or else the height to scale by."""
        still = self.found.static
        angles_only = all(trial.motion and trial.motion.markers is None for trial in self.moving)
        model = self.found.model if still is None or angles_only else None
        side = f'side = "{self.side}"{self.why_side}'
        lines = ["", "[subject]"]
        if self.found.static_imu:
            lines += self._inertial("static_imu", self.found.static_imu)
        if any(muscle in _OF_THE_HIP for channels in self.channels.values() for muscle in channels):
            lines.append('# coordinates = ["ankle_angle", "knee_angle", "hip_flexion"]  # to use the EMG of the hip')
        if model and _seems_scaled(model, mass_kg) and not height_m:
            if mass_kg:
                lines.append(f"mass_kg = {mass_kg:g}")
            lines.append(side)
            lines.append(f"model = {self._file(model)}  # taken to be scaled to the subject, and used as it is")
            return lines

        lines += [f"mass_kg = {self._mass(mass_kg)}", side]
        if model and angles_only:
            lines.append(f"model = {self._file(model)}")
        if still is not None and still.markers is not None:
            lines.append(f"static = {self._file(still)}")
            lines += self._marker_blanks(still.markers)
        elif not angles_only:
            lines.append(f'static = "{BLANK}"  # a file with the subject standing still; none was found')
        elif height_m:
            lines.append(f"height_m = {height_m:g}")
        else:
            how = "as a number without quotes"
            if model:
                how += "; remove this line if the model is scaled already"
            lines.append(f'height_m = "{BLANK}"  # {how}')
        return lines

    def _mass(self, mass_kg: float | None) -> str:
        """Return the value for `mass_kg`: as given, as a file states it, as the plates weighed it, or else a blank."""
        if mass_kg:
            return f"{mass_kg:g}"
        still = self.found.static
        for file in (still, *(trial.motion for trial in self.moving)):
            if file and file.mass_kg and 5 <= file.mass_kg <= 400:
                return f"{file.mass_kg:.2f}  # as the C3D file states"
        if still and _LOADED_KG < still.load_kg < 300:
            return f"{still.load_kg:.1f}  # weighed in the static trial, if both feet were on plates"
        return f'"{BLANK}"  # the body mass, as a number without quotes'

    def _marker_blanks(self, markers: TimeSeries) -> list[str]:
        """Return blanks for what the static trial leaves open: whose markers to use, or some landmarks' labels."""
        people = people_in(markers)
        if len(people) > 1:
            return [f'marker_prefix = "{BLANK}"  # one of {_printable(", ".join(people))}']
        markers = of_one_person(markers, None)
        missing = list(dict.fromkeys(name for leg in self.legs for name in static.missing_landmarks(markers, leg)))
        if not missing:
            return []
        seen = [name for name in markers.channels if np.isfinite(markers[name]).any()]
        how = "Give each its label. If it has no marker, export it as a virtual one from your capture software."
        remark = _remark(f"These landmarks were not recognised. {how} The static trial has: {', '.join(seen)}")
        blanks = [f'"{BLANK} {number}" = "{landmark}"' for number, landmark in enumerate(missing, 1)]
        return ["", *remark, "[markers]", *blanks]

    def _sources(self) -> list[str]:
        """Return the tables of the garments and of [bipolar], with remarks on the channels that are not used."""
        lines = []
        for segment in self.segments:
            layout = f'"{BLANK}"  # "shank-8x8" or "thigh-8x8"' if segment == "?" else f'"{segment}-8x8"'
            lines += ["", f"[garment.{segment.replace('?', 'leg')}]", f"layout = {layout}"]
            lines += _remark("The muscles are found by themselves. To choose electrodes: pairs = { TA = [6, 7] }")
        for leg, channels in self.channels.items():
            if channels:
                table = f"{leg}.bipolar" if self.side == BOTH else "bipolar"
                lines += ["", f"[{table}]  # muscle = channel, guessed from the names"]
                lines += [f"{muscle} = {_quoted(channel)}" for muscle, channel in channels.items()]
        for why in dict.fromkeys(self.left_out):
            lines += _remark(why)
        others = self.emg[0].unknown if self.emg else []
        if others:
            how = "Add" if self.bipolar else "To estimate torque from EMG, add a table [bipolar] with"
            lines += ["", *_remark(f'{how} lines such as SOL = "CHANNEL" for any of these: {", ".join(others[:80])}')]
        return lines

    def _are_named(self, files: list[File]) -> bool:
        """Tell whether the names of these inertial files and their channels say which sensors are on the legs."""
        return set(self.legs) <= set(on_which_legs(files))

    def _inertial(self, key: str, files: list[File]) -> list[str]:
        """Return that key with the inertial files. It is a comment if their sensors have yet to be named."""
        names = ", ".join(self._file(file) for file in files)
        line = f"{key} = {names}" if len(files) == 1 else f"{key} = [{names}]"
        return [line if self._are_named(files) else f"# {line}"]

    def _sensor_names(self) -> list[str]:
        """Return [imu] as a comment, if there are inertial sensors whose names do not tell their segments."""
        if all(self._are_named(trial.imu) for trial in self.moving if trial.imu):
            return []
        remark = _remark(
            "The names of the inertial sensors do not tell the thigh's from the shank's. To use them, give a part of "
            "each one's name here, and remove the # before each `imu`."
        )
        return ["", *remark, "# [imu]", '# thigh = "NAME"', '# shank = "NAME"']

    def _sync(self) -> list[str]:
        """Return [sync] as a comment, if the first trial's EMG is not in its motion's file."""
        first = self.moving[0]
        apart = [file for file in (*first.garments, *self._emg_files(first)) if file is not first.motion]
        if not apart:
            return []
        remark = _remark(
            "The EMG files are taken to be on the motion's clock. If they are not, give each "
            "trial an offset_s, or name the channels with the trigger pulses:"
        )
        return ["", *remark, "# [sync]", f"# emg = {_trigger(apart[0])}", f"# motion = {_trigger(first.motion)}"]

    def _methods(self) -> list[str]:
        """Return [methods], if the study has any EMG."""
        line = 'torque = "fused"  # the most accurate. With "hybrid", all torque comes from the muscles.'
        if not any(trial.forces or trial.reference for trial in self.moving):
            line = 'torque = "hybrid"  # its network was trained on other people, so it needs no force plates'
        return ["", "[methods]", line] if self.segments or self.bipolar else []

    def _trials(self) -> list[str]:
        """Return every [[trial]]. The last third of those with a reference validate, or that of the only one."""
        loaded = [trial for trial in self.moving if trial.forces or trial.reference]
        held_out = loaded[len(loaded) - round(len(loaded) / 3) :]
        windows_s = self._split(loaded[0]) if len(loaded) == 1 else None
        usable = [trial for trial in self.found.trials if trial.motion or trial.garments or self._emg_files(trial)]
        usable = [trial for trial in usable if trial.motion or not trial.imu or self._are_named(trial.imu)]
        has_emg = bool(self.segments or self.bipolar)
        lines = ["", *_remark(_NO_PLATES)] if has_emg and self.moving and not loaded else []
        for trial, name in zip(usable, _names(usable), strict=True):
            if windows_s and trial in loaded:
                for part, use, window_s in zip(("early", "late"), ("calibrate", "validate"), windows_s, strict=True):
                    lines += ["", *self._entry(trial, f"{name}-{part}", use)]
                    lines.append("window_s = [{:.2f}, {:.2f}]".format(*window_s))
                continue
            if not trial.motion:
                use = "validate" if trial.imu else "mvc"
            elif trial in held_out:
                use = "validate"
            else:
                use = "calibrate"
            entry = self._entry(trial, name, use) + self._marked(trial)
            if trial.motion and trial not in loaded:
                why = "It has no ground forces. Name a file as `forces` or `reference`, or set ground_contact = false."
                if loaded:  # the study can run without this trial
                    entry = _remark(why) + [f"# {line}" for line in entry]
                elif not has_emg:  # there would be nothing to estimate from
                    entry.append(f'forces = "{BLANK}"  # {why}')
            lines += ["", *entry]
        if len(loaded) == 1 and not windows_s:
            lines += _remark("With one trial, nothing is validated. Two with a `window_s` each can share its files.")
        return lines

    def _split(self, trial: TrialFiles) -> tuple[tuple[float, float], tuple[float, float]] | None:
        """Return the windows of a trial's first two thirds and its last third, or None if it cannot be split.

        A short trial may have one contact only, which cannot both calibrate and validate.
        """
        spans_s = np.array([file.span_s for file in trial.files if _overlap(file, trial.lead)])
        start_s, end_s = spans_s[:, 0].max(), spans_s[:, 1].min()
        steps = len(trial.forces.contacts_s) if trial.forces else 0
        few_steps = trial.forces is not None and steps < _ENOUGH_STEPS and trial.forces.load_kg < _LOADED_KG
        shortest_s = _LONG_WITH_STEPS_S if steps >= _ENOUGH_STEPS else _LONG_S
        if end_s - start_s < shortest_s or few_steps:
            return None
        middle_s = start_s + (end_s - start_s) * 2 / 3
        return (start_s, middle_s), (middle_s, end_s)

    def _emg_files(self, trial: TrialFiles) -> list[File]:
        """Return the trial's files of bipolar EMG, if the study uses any."""
        return trial.emg.files if trial.emg and self.bipolar else []

    def _entry(self, trial: TrialFiles, name: str, use: str) -> list[str]:
        """Return one [[trial]] with its files. The motion's file is not named again for what else it holds."""
        emg = self._emg_files(trial)
        lines = ["[[trial]]", f"name = {_quoted(name)}", f'use = "{use}"']
        if trial.motion:
            lines.append(f"motion = {self._file(trial.motion)}")
        others = {"forces": trial.forces, "reference": trial.reference, "emg": emg[0] if len(emg) == 1 else None}
        for key, file in others.items():
            if file and file is not trial.motion:
                lines.append(f"{key} = {self._file(file)}")
        if len(emg) > 1:
            lines += ["emg = [", *(f"    {self._file(file)}," for file in emg), "]"]
        if trial.imu:
            lines += self._inertial("imu", trial.imu)
        if self.bipolar and trial.motion and not emg:
            lines.append(f'emg = "{BLANK}"  # its file of bipolar EMG')
        follows_sensors = emg and trial.imu and self._are_named(trial.imu) and _overlap(emg[0], trial.imu[0])
        if trial.motion and emg and not (_overlap(emg[0], trial.motion) or follows_sensors):
            how = f"the motion's time minus the EMG's, which starts at {emg[0].span_s[0]:.3f} s"
            lines.append(f'offset_s = "{BLANK}"  # {how}')
        garments = dict.fromkeys(self.segments, f'"{BLANK}"') if trial.motion else {}
        garments |= {file.layout: self._file(file) for file in trial.garments if file.layout in self.segments}
        if garments:
            listed = ", ".join(f"{segment.replace('?', 'leg')} = {file}" for segment, file in garments.items())
            lines.append(f"garment = {{ {listed} }}")
        return lines

    def _marked(self, trial: TrialFiles) -> list[str]:
        """Return a `window_s` over the gait cycles that the trial's file marks, if one of them starts on a plate.

        A lab marks the strides that it has checked, and its own software computes no others.
        """
        marked_s = sorted(time_s for leg in self.legs for time_s in trial.motion.strikes_s[leg]) if trial.motion else []
        contacts_s = trial.forces.contacts_s if trial.forces else marked_s
        on_a_plate = any(
            abs(contact_s - strike_s) < _SAME_STEP_S for strike_s in marked_s[:-1] for contact_s in contacts_s
        )
        if on_a_plate and np.ptp(marked_s) > 0.5:
            return [f"window_s = [{marked_s[0]:.3f}, {marked_s[-1]:.3f}]  # the gait cycles that the file marks"]
        return []


def _seems_scaled(model: ModelFile, mass_kg: float | None) -> bool:
    """Tell whether a model is named as scaled, or has the subject's mass."""
    if model.named_scaled:
        return True
    if not mass_kg:
        return False
    return abs(model.mass_kg / mass_kg - 1) < 0.005


def _trigger(file: File | None) -> str:
    """Return the name of the file's first trigger channel, or a placeholder, in quotes."""
    return _quoted(file.triggers[0] if file and file.triggers else "CHANNEL")


def _overlap(one: File, other: File) -> bool:
    """Tell whether two files share any time."""
    return max(one.span_s[0], other.span_s[0]) <= min(one.span_s[1], other.span_s[1])


def _names(trials: list[TrialFiles]) -> list[str]:
    """Give each trial a name of its own.

    That is its file's name, or its folder's where the name is only its role, or both where the name is there twice.
    """
    stems = [Path(trial.lead.name).stem for trial in trials]
    words = []
    for trial, stem in zip(trials, stems, strict=True):
        lead = trial.lead
        if lead.folder and not lead.stem_key:
            word = lead.folder
        elif lead.folder and stems.count(stem) > 1:
            word = f"{lead.folder}/{stem}"
        else:
            word = stem if lead is trial.motion or not trial.imu else re.sub("(?i)[ _.-]?(emg|imu)$", "", stem)
        words.append(re.sub(r"[^\w+-]+", "_", word).strip("_+-")[:70] or "trial")
    names = []
    for name in distinct(words):
        ending = "_trial" if name.casefold() in TAKEN_NAMES or DEVICE_NAME.fullmatch(name) else ""
        names.append(name.replace("#", "-") + ending)
    return names
