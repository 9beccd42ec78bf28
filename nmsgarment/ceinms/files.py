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
    """`values` has one array per element of <mtu>."""

    def __init__(self, path: Path) -> None:
        self.document = file = Document(path, "subject")
        mtus = file.all("mtuSet/mtu")
        self.muscles = [file.text("name", mtu) for mtu in mtus]
        if not mtus or len(set(self.muscles)) < len(mtus):
            raise file.error("<mtuSet> is empty or names a muscle twice", "Give each muscle one <mtu>.")
        defaults: dict[str, float | None] = dict.fromkeys(_REQUIRED)
        defaults |= {name: file.number(f"mtuDefault/{name}") for name in ("emDelay", "percentageChange", "damping")}
        defaults |= {"maxContractionVelocity": 10.0, "activationScale": 1.0}
        self.values = {
            name: np.array([file.number(name, u, default) for u in mtus]) for name, default in defaults.items()
        }
        in_degrees = [file.all("pennationAngle", mtu)[0].get("unit") == "deg" for mtu in mtus]
        self.values["pennationAngle"] *= np.where(in_degrees, np.pi / 180, 1)
        self._check()
        self.joints = {file.text("name", dof): file.words("mtuNameSet", dof) for dof in file.all("dofSet/dof")}
        if unknown := [name for crossing in self.joints.values() for name in crossing if name not in self.muscles]:
            raise file.error(f"<dofSet> names {unknown[0]}, which is not in <mtuSet>", "Correct the name.")
        points = {
            file.text("name", c): (file.numbers("xPoints", c), file.numbers("yPoints", c))
            for c in file.all("mtuDefault/curve")
        }
        for name in CURVES:
            x, y = points.get(name, ([], []))
            if len(x) < 2 or len(x) != len(y) or np.diff(x).min() <= 0:
                raise file.error(f"the curve {name} is missing or broken", "Give rising xPoints and as many yPoints.")
        self.curves = Tabulated([spline.through(*map(np.array, points[name])) for name in CURVES])
        file.skip("calibrationInfo")

    def _check(self) -> None:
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
    def __init__(self, path: Path, subject: CeinmsSubject) -> None:
        self.document = file = Document(path, "excitationGenerator")
        self.signals = file.words("inputSignals")
        mapped = {element.get("id"): file.all("input", element) for element in file.all("mapping/excitation")}
        if odd := set(mapped) ^ set(subject.muscles):
            raise file.error(
                f"it and the subject differ in the muscle {min(map(str, odd))}", "Give each one <excitation>."
            )
        self.weights = np.zeros((len(self.signals), len(mapped)))
        for column, muscle in enumerate(subject.muscles):
            for source in mapped[muscle]:
                try:
                    self.weights[self.signals.index((source.text or "").strip()), column] += float(
                        source.get("weight", "")
                    )
                except ValueError:
                    raise file.error(
                        f"an <input> of {muscle} is broken", "Give it a weight and one of <inputSignals>."
                    ) from None


@dataclass(frozen=True)
class InputData:
    lengths: TimeSeries
    moment_arms_m: dict[str, np.ndarray]  # by joint: (frame, muscle)
    excitation: np.ndarray  # the EMG's rows before the first frame, then one per frame
    torque_nm: dict[str, np.ndarray]
    document: Document
    inputs: list[Path]
    notes: list[str]

    @classmethod
    def read(cls, path: Path, subject: CeinmsSubject, generator: Generator) -> "InputData":
        file, inputs, notes = Document(path, "inputData"), [path], []

        def table(name: str, columns: list[str], *, some: bool = False) -> TimeSeries:
            inputs.append(file.file(name))
            with concerning(inputs[-1]):
                if (found := io.read(inputs[-1]).analog) is None:
                    raise InputError("it holds no columns of data", "Name an OpenSim table.")
                found = found.select([column for column in columns if column in found.channels or not some])
                if not np.isfinite(found.data).all():
                    raise InputError("it holds NaN", "Cut the trial to a part without gaps.")
                return found

        whole = table(file.text("muscleTendonLengthFile"), subject.muscles)
        lengths = whole.crop(*file.numbers("startStopTime", count=2)) if file.all("startStopTime") else whole

        def paired(series: TimeSeries) -> np.ndarray:
            """CEINMS pairs tables by row. That has a meaning only if they are equally long."""
            if len(series) == len(whole):
                if abs(series.start_s - whole.start_s) > 0.5 / whole.rate_hz:
                    notes.append(
                        f"{inputs[-1].name} is paired with the lengths by row, as in CEINMS, but its times differ."
                    )
                return series.data[round((lengths.start_s - whole.start_s) * whole.rate_hz) :][: len(lengths)]
            if not np.isfinite(values := series.at(lengths.time_s)).all():
                raise InputError(
                    "it does not cover the times of the lengths", "Cut them to the same frames.", inputs[-1]
                )
            notes.append(f"{inputs[-1].name} has other rows than the lengths, and is paired with them by time.")
            return values

        arms_m = {}
        for element in file.all("momentArmsFiles/momentArmsFile"):
            if crossing := subject.joints.get(joint := element.get("dofName", "")):
                arms_m[joint] = np.zeros(lengths.data.shape)
                arms_m[joint][:, [subject.muscles.index(name) for name in crossing]] = paired(
                    table(element.text or "", crossing)
                )
        if len(lengths) < 2 or not arms_m:
            raise file.error("it has under two frames, or no moment arms of a <dof>", "Check `dofName` and the times.")
        torque_nm = {}
        if file.words("externalTorquesFile"):
            torques = table(file.text("externalTorquesFile"), [f"{joint}_moment" for joint in arms_m], some=True)
            torque_nm = {c.removesuffix("_moment"): v for c, v in zip(torques.channels, paired(torques).T, strict=True)}
        emg = table(file.text("excitationsFile"), generator.signals)
        if np.ptp(subject.values["emDelay"]):
            notes.append(f"As in CEINMS, the <emDelay> of {subject.muscles[0]} serves all muscles.")
        rows = np.searchsorted(emg.time_s + subject.values["emDelay"][0], lengths.time_s - 1e-4)
        unread = np.maximum.accumulate(rows - np.arange(len(rows))) + np.arange(len(rows))  # no row serves twice
        if unread[-1] >= len(emg) or (unread - rows).max() > 0.2 * emg.rate_hz:
            raise InputError(
                "it is slower or shorter than the lengths", "Give EMG at least as fast and long.", inputs[-1]
            )
        excitation = emg.data[[*range(unread[0]), *unread]] @ generator.weights
        if excitation.min() < -1e-6 or excitation.max() > 1 + 1e-6:
            notes.append(f"The excitations of {path.name} are clipped to between 0 and 1.")
        return cls(lengths, arms_m, excitation.clip(0, 1), torque_nm, file, inputs, notes + file.notes())
