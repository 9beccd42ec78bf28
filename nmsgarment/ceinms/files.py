"""The subject, excitation generator and trial of CEINMS."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nmsgarment import io
from nmsgarment.ceinms import spline
from nmsgarment.ceinms.document import Document
from nmsgarment.errors import InputError, concerning
from nmsgarment.muscle.curves import Tabulated
from nmsgarment.signals import TimeSeries

CURVES = ("activeForceLength", "forceVelocity", "passiveForceLength", "tendonForceStrain")
POSITIVE = ("optimalFibreLength", "tendonSlackLength", "maxContractionVelocity", "maxIsometricForce")
_REQUIRED = ("c1", "c2", "shapeFactor", "pennationAngle", "strengthCoefficient", *POSITIVE)


class CeinmsSubject:
    """A subject file: its muscles, the muscles that cross each joint, and the curves.

    `values` has an array by muscle for each element of <mtu>, under that element's tag.
    """

    def __init__(self, path: Path) -> None:
        self.document = file = Document(path, "subject")
        mtus = file.all("mtuSet/mtu")
        self.muscles = [file.text("name", mtu) for mtu in mtus]
        if not mtus or len(set(self.muscles)) < len(mtus):
            raise file.error("<mtuSet> is empty or names a muscle twice", "Give each muscle one <mtu>.")
        defaults: dict[str, float | None] = dict.fromkeys(_REQUIRED)
        defaults |= {name: file.number(f"mtuDefault/{name}") for name in ("emDelay", "percentageChange", "damping")}
        defaults |= {"maxContractionVelocity": 10.0, "activationScale": 1.0}
        self.values: dict[str, np.ndarray] = {}
        for name, default in defaults.items():
            self.values[name] = np.array([file.number(name, mtu, default) for mtu in mtus])
        in_degrees = [file.all("pennationAngle", mtu)[0].get("unit") == "deg" for mtu in mtus]
        self.values["pennationAngle"] *= np.where(in_degrees, np.pi / 180, 1)
        self._check()
        self.joints = {file.text("name", dof): file.words("mtuNameSet", dof) for dof in file.all("dofSet/dof")}
        unknown = [name for crossing in self.joints.values() for name in crossing if name not in self.muscles]
        if unknown:
            raise file.error(f"<dofSet> names {unknown[0]}, which is not in <mtuSet>", "Correct the name.")
        self.curves = self._read_curves()
        file.skip("calibrationInfo")

    def _read_curves(self) -> Tabulated:
        file = self.document
        points = {
            file.text("name", curve): (file.numbers("xPoints", curve), file.numbers("yPoints", curve))
            for curve in file.all("mtuDefault/curve")
        }
        for name in CURVES:
            x, y = points.get(name, ([], []))
            if len(x) < 2 or len(x) != len(y) or np.diff(x).min() <= 0:
                raise file.error(f"the curve {name} is missing or broken", "Give rising xPoints and as many yPoints.")
        return Tabulated([spline.through(*map(np.array, points[name])) for name in CURVES])

    def _check(self) -> None:
        """Raise an error for the first parameter that is out of its range."""
        values = self.values
        rules = {name: (values[name] > 0, "a positive value") for name in POSITIVE}
        rules |= {name: (abs(values[name]) < 1, "a value between -1 and 1") for name in ("c1", "c2")}
        rules["pennationAngle"] = (abs(values["pennationAngle"]) < np.pi / 2, 'radians, or add unit="deg"')
        rules["activationScale"] = (values["activationScale"] == 1, "1; no other is supported")
        for name, (valid, wanted) in rules.items():
            if not valid.all():
                cause = f"<{name}> of {self.muscles[valid.argmin()]} is {values[name][valid.argmin()]:g}"
                raise self.document.error(cause, f"Give {wanted}.")


class Generator:
    """An excitation generator file. Its `weights` (signal, muscle) mix the EMG's `signals` into excitations."""

    def __init__(self, path: Path, subject: CeinmsSubject) -> None:
        self.document = file = Document(path, "excitationGenerator")
        self.signals = file.words("inputSignals")
        mapped = {element.get("id"): file.all("input", element) for element in file.all("mapping/excitation")}
        odd = set(mapped) ^ set(subject.muscles)
        if odd:
            raise file.error(
                f"it and the subject differ in the muscle {min(map(str, odd))}", "Give each one <excitation>."
            )
        self.weights = np.zeros((len(self.signals), len(mapped)))
        for column, muscle in enumerate(subject.muscles):
            for source in mapped[muscle]:
                try:
                    row = self.signals.index((source.text or "").strip())
                    self.weights[row, column] += float(source.get("weight", ""))
                except ValueError:
                    raise file.error(
                        f"an <input> of {muscle} is broken", "Give it a weight and one of <inputSignals>."
                    ) from None


@dataclass(frozen=True)
class InputData:
    """One trial, with the files that it was read from and notes for the user."""

    lengths: TimeSeries
    moment_arms_m: dict[str, np.ndarray]  # by joint: (frame, muscle)
    excitation: np.ndarray  # the EMG's rows before the first frame, then one per frame
    torque_nm: dict[str, np.ndarray]
    document: Document
    inputs: list[Path]
    notes: list[str]

    @classmethod
    def read(cls, path: Path, subject: CeinmsSubject, generator: Generator) -> "InputData":
        """Read an <inputData> file and the tables that it names."""
        file = Document(path, "inputData")
        tables = _TrialTables(file, subject.muscles)
        arms_m = tables.moment_arms_m(subject)
        if len(tables.lengths) < 2 or not arms_m:
            raise file.error("it has under two frames, or no moment arms of a <dof>", "Check `dofName` and the times.")
        torque_nm = tables.torque_nm(list(arms_m))
        excitation = tables.excitation(subject, generator)
        return cls(tables.lengths, arms_m, excitation, torque_nm, file, tables.inputs, tables.notes + file.notes())


class _TrialTables:
    """The tables that an <inputData> names, cut to the frames of its lengths. It collects their paths and any notes."""

    def __init__(self, file: Document, muscles: list[str]) -> None:
        self._file = file
        self.inputs = [file.path]
        self.notes: list[str] = []
        self._uncut = self._read(file.text("muscleTendonLengthFile"), muscles)
        self.lengths = self._uncut
        if file.all("startStopTime"):
            self.lengths = self._uncut.crop(*file.numbers("startStopTime", count=2))

    def moment_arms_m(self, subject: CeinmsSubject) -> dict[str, np.ndarray]:
        """Read the moment arms (frame, muscle) of each of the subject's joints that has a file."""
        arms_m = {}
        for element in self._file.all("momentArmsFiles/momentArmsFile"):
            joint = element.get("dofName", "")
            crossing = subject.joints.get(joint)
            if crossing:
                columns = [subject.muscles.index(name) for name in crossing]
                arms_m[joint] = np.zeros(self.lengths.data.shape)
                arms_m[joint][:, columns] = self._paired(self._read(element.text or "", crossing))
        return arms_m

    def torque_nm(self, joints: list[str]) -> dict[str, np.ndarray]:
        """Read the external torque of each of those joints that has one."""
        if not self._file.words("externalTorquesFile"):
            return {}
        columns = [f"{joint}_moment" for joint in joints]
        torques = self._read(self._file.text("externalTorquesFile"), columns, skip_missing=True)
        found = [channel.removesuffix("_moment") for channel in torques.channels]
        return dict(zip(found, self._paired(torques).T, strict=True))

    def excitation(self, subject: CeinmsSubject, generator: Generator) -> np.ndarray:
        """Read the EMG, and return the delayed excitations: the rows before the first frame, then one per frame."""
        emg = self._read(self._file.text("excitationsFile"), generator.signals)
        if np.ptp(subject.values["emDelay"]):
            self.notes.append(f"As in CEINMS, the <emDelay> of {subject.muscles[0]} serves all muscles.")
        due = np.searchsorted(emg.time_s + subject.values["emDelay"][0], self.lengths.time_s - 1e-4)
        frames = np.arange(len(due))
        rows = np.maximum.accumulate(due - frames) + frames  # no row serves twice
        if rows[-1] >= len(emg) or (rows - due).max() > 0.2 * emg.rate_hz:
            raise InputError(
                "it is slower or shorter than the lengths", "Give EMG at least as fast and long.", self.inputs[-1]
            )
        excitation = emg.data[[*range(rows[0]), *rows]] @ generator.weights
        if excitation.min() < -1e-6 or excitation.max() > 1 + 1e-6:
            self.notes.append(f"The excitations of {self._file.path.name} are clipped to between 0 and 1.")
        return excitation.clip(0, 1)

    def _read(self, name: str, columns: list[str], *, skip_missing: bool = False) -> TimeSeries:
        path = self._file.file(name)
        self.inputs.append(path)
        with concerning(path):
            table = io.read(path).analog
            if table is None:
                raise InputError("it holds no columns of data", "Name an OpenSim table.")
            if skip_missing:
                columns = [column for column in columns if column in table.channels]
            table = table.select(columns)
            if not np.isfinite(table.data).all():
                raise InputError("it holds NaN", "Cut the trial to a part without gaps.")
            return table

    def _paired(self, table: TimeSeries) -> np.ndarray:
        """Return a row for each frame from the table that was read last.

        CEINMS pairs tables by row. That has a meaning only if they are equally long, so others are paired by time.
        """
        path = self.inputs[-1]
        uncut, lengths = self._uncut, self.lengths
        if len(table) == len(uncut):
            if abs(table.start_s - uncut.start_s) > 0.5 / uncut.rate_hz:
                self.notes.append(f"{path.name} is paired with the lengths by row, as in CEINMS, but its times differ.")
            first = round((lengths.start_s - uncut.start_s) * uncut.rate_hz)
            return table.data[first:][: len(lengths)]
        values = table.at(lengths.time_s)
        if not np.isfinite(values).all():
            raise InputError("it does not cover the times of the lengths", "Cut them to the same frames.", path)
        self.notes.append(f"{path.name} has other rows than the lengths, and is paired with them by time.")
        return values
