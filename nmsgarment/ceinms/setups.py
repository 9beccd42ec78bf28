"""Running an execution or a calibration setup."""

from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from nmsgarment.ceinms import document, hybrid
from nmsgarment.ceinms.calibration import Free, Penalty, Step
from nmsgarment.ceinms.document import Document
from nmsgarment.ceinms.files import POSITIVE, CeinmsSubject, Generator, InputData
from nmsgarment.ceinms.model import MuscleModel, States, Values
from nmsgarment.errors import InputError, concerning, suggest
from nmsgarment.evaluation.metrics import score
from nmsgarment.io import storage
from nmsgarment.runtime.files import check_destination, staged
from nmsgarment.runtime.threads import one_blas_thread

_CALIBRATED = ["c1", "c2", "shapeFactor", "optimalFibreLength", "tendonSlackLength", "maxContractionVelocity"]
_CALIBRATED += ["damping", "strengthCoefficient"]


class Setup:
    """A CEINMS setup file for an execution or a calibration, with all the files that it names."""

    def __init__(self, path: Path) -> None:
        self.file = file = Document(path, "ceinms", "ceinmsCalibration")
        self._left_out: list[str] = []
        self.subject = CeinmsSubject(file.file(file.text("subjectFile")))
        self.generator = Generator(file.file(file.text("excitationGeneratorFile")), self.subject)
        self.calibrates = file.root.tag == "ceinmsCalibration"
        kind = "calibration" if self.calibrates else "execution"
        self.task = task = Document(file.file(file.text(f"{kind}File")), kind)
        later = [f"<{tag}>" for tag in ("optimiser", "calibrationTargets") if task.root.find(tag) is not None]
        if later and task.root.find("calibrationSteps") is None:
            cause = f"it is for CEINMS's later optimiser, whose {' and '.join(later)} are not supported"
            remedy = "Give a calibration with <NMSmodel> and <calibrationSteps>, or calibrate from a study file."
            raise task.error(cause, remedy)
        self.mode = task.choice("NMSmodel/type", ("openLoop",) if self.calibrates else ("openLoop", "hybrid"))
        tendon = task.choice("NMSmodel/tendon", ("stiff", "equilibriumElastic"))
        piecewise = task.choice("NMSmodel/activation", ("exponential", "piecewise")).tag == "piecewise"
        task.skip("tolerance", tendon)  # the kernel's own is tighter
        offline = bool(self.calibrates or task.all("offline"))
        online = bool(task.all("online"))
        self.model = MuscleModel(
            self.subject.curves,
            elastic=tendon.tag != "stiff",
            piecewise=piecewise,
            online=not offline,
            pulls_only=not (offline or online),  # the later release's files have neither element
        )
        if self.calibrates:
            paths = [task.file(name) for name in task.words("trialSet")]
        else:
            paths = [file.file(file.text("inputDataFile"))]
        self.trials = [InputData.read(trial_path, self.subject, self.generator) for trial_path in paths]

    def run(self, out: Path, *, seed: int = 0, solver: str = "newton", iterations: int = 500) -> list[str]:
        """Execute or calibrate, write the results to the folder `out`, and return the lines to show the user.

        The `seed` is for a calibration. The `solver` and its `iterations` are for hybrid mode.
        """
        if solver not in hybrid.SOLVERS:
            raise InputError(f"there is no solver '{solver}'", suggest(solver, hybrid.SOLVERS))
        check_destination(out)
        documents = self.file, self.task, self.subject.document, self.generator.document
        inputs = [*(source.path for source in documents), *(path for trial in self.trials for path in trial.inputs)]
        outdated = [] if self.calibrates else ["AdjustedEmgs.sto"]
        with concerning(self.file.path), staged(out, inputs=inputs, outdated=outdated) as staging:
            said = self._write_subject(staging, seed) if self.calibrates else self._execute(staging, solver, iterations)
        notes = [note for source in documents for note in source.notes()]
        notes += [note for trial in self.trials for note in trial.notes]
        return [*(f"Note: {note}" for note in dict.fromkeys(notes + self._left_out)), *said]

    def calibrate(self, seed: int) -> list[tuple[float, float]]:
        """Calibrate the subject's values in place, and return the objective before and after each step."""
        task = self.task
        task.skip("algorithm")
        elements = task.all("calibrationSteps/step")
        if not (elements and self.trials):
            raise task.error("it has no <step> or no trial in <trialSet>", "Add one.")
        steps = [self.read_step(element) for element in elements]
        found = []
        for step in steps:
            before = step.objective(self.subject.values)
            with one_blas_thread():
                self.subject.values = step.solve(self.subject.values, seed)
            found.append((before, step.objective(self.subject.values)))
        return found

    def read_step(self, element: Element) -> Step:
        """Read a <step> of the calibration."""
        task = self.task
        joints = task.words("dofs", element)
        wanted = joints or ["any <dofs>"]  # a step without joints fails this check too
        for trial in self.trials:
            absent = [joint for joint in wanted if joint not in trial.torque_nm or not np.ptp(trial.torque_nm[joint])]
            if absent:
                raise trial.document.error(f"it has no moment arms or varying torque of {absent[0]}", "Add them.")
        task.all("objectiveFunction/minimizeTorqueError", element)  # any other is named as left out
        crossing = {name for joint in joints for name in self.subject.joints[joint]}
        spanning = [name for name in self.subject.muscles if name in crossing]
        free = [self._free(parameter, spanning) for parameter in task.all("parameterSet/parameter", element)]
        if not free:
            raise task.error("a <step> has no <parameter>", "Add one.")
        penalties = [self._penalty(penalty, spanning) for penalty in task.all("objectiveFunction/penalty", element)]
        return Step(self.model, self.trials, joints, free, [penalty for penalty in penalties if penalty])

    def _penalty(self, element: Element, spanning: list[str]) -> Penalty | None:
        """Read a <penalty>, or note that its kind is left out. `spanning` are the muscles of the step's joints."""
        task = self.task
        muscles = self.subject.muscles
        kind = task.text("targetsType", element)
        if kind != "normalisedFibreLength":
            task.skip("*", element)
            self._left_out.append(f"{task.path.name}: not supported, and left out: <penalty> on {kind}.")
            return None
        named = task.words("targets", element)
        targets = spanning if named in ([], ["all"]) else named
        unknown = [name for name in targets if name not in muscles]
        if unknown:
            raise task.error(
                f"<penalty> names {unknown[0]}, and the subject has no such muscle", suggest(unknown[0], muscles)
            )
        low, high = task.numbers("range", element, 2)
        weight = task.number("weight", element, 1.0)
        exponent = task.number("exponent", element, 2.0)
        if not (low < high and weight >= 0 and exponent >= 1):
            raise task.error(
                "a <penalty> is impossible", "Give a rising <range>, no negative <weight>, and an <exponent> from 1."
            )
        return Penalty(np.isin(muscles, targets), low, high, weight, exponent)

    def _free(self, element: Element, spanning: list[str]) -> Free:
        """Read a <parameter>. Without groups of its own, it is free in the muscles `spanning` the step's joints."""
        task = self.task
        muscles = self.subject.muscles
        name = task.text("name", element)
        if name not in _CALIBRATED:
            raise task.error(f"the parameter {name} is not supported", suggest(name, _CALIBRATED))
        groups = [(group.text or "").split() for group in task.all("muscleGroups/muscles", element)]
        if not groups:
            groups = [spanning] if task.all("global", element) else [[muscle] for muscle in spanning]
            task.all("single", element)  # it is the default, and only needs marking as read
        grouped = [muscle for group in groups for muscle in group]
        odd = [muscle for muscle in grouped if muscle not in muscles or grouped.count(muscle) > 1]
        if odd:
            raise task.error(f"the groups of {name} have {odd[0]} twice, or the subject has none", "Correct them.")
        relative = bool(task.all("relativeToSubjectValue", element))
        ends = task.numbers("relativeToSubjectValue/range" if relative else "absolute/range", element, 2)
        unit = self.subject.values[name] if relative else np.ones(len(muscles))
        low, high = np.sort(np.outer(ends, unit), axis=0)
        not_positive = name in POSITIVE and low.min() <= 0
        unstable = name in ("c1", "c2") and max(-low.min(), high.max()) >= 1
        if (low == high).any() or not_positive or unstable:
            raise task.error(f"the range of {name} is empty or impossible", "Correct <range>.")
        return Free(name, np.array([np.isin(muscles, group) for group in groups if group], float), low, high)

    def _write_subject(self, folder: Path, seed: int) -> list[str]:
        """Calibrate, write the calibrated subject file, and return the lines to show the user."""
        subject = self.subject
        before = dict(subject.values)
        name = self.file.file(self.file.text("outputSubjectFile")).name
        objectives = self.calibrate(seed)
        root = deepcopy(subject.document.root)
        for index, mtu in enumerate(root.findall("mtuSet/mtu")):
            for tag in _CALIBRATED:
                if subject.values[tag][index] != before[tag][index]:
                    _set_parameter(mtu, tag, float(subject.values[tag][index]))
        info = root.find("calibrationInfo")
        if info is None:
            info = document.add(root, "calibrationInfo")
        info.clear()
        calibrated = document.add(info, "calibrated")
        document.add(calibrated, "startSubjectFile", subject.document.path.name)
        document.add(calibrated, "calibrationSequence", self.task.path.name)
        document.write(folder / name, root)
        steps = [
            f"Step {n}: CEINMS's objective went from {a:.4g} to {b:.4g}." for n, (a, b) in enumerate(objectives, 1)
        ]
        return [*steps, f"Wrote {name}"]

    def _execute(self, folder: Path, solver: str, iterations: int) -> list[str]:
        """Run the one trial, write CEINMS's output tables, and return the lines to show the user."""
        (trial,) = self.trials
        self.file.skip("outputDirectory")
        excitation = trial.excitation
        tables = {}
        said: list[str] = []
        if self.mode.tag == "hybrid":
            excitation, said = hybrid.adjusted(
                self.task, self.mode, self.model, self.subject, trial, solver, iterations
            )
            tables["AdjustedEmgs"] = excitation[-len(trial.lengths) :]
        states = self.model.run(self.subject.values, excitation, trial.lengths)
        tables |= _state_tables(states, self.subject.values, trial.lengths.rate_hz)
        for name, data in tables.items():
            storage.write(folder / f"{name}.sto", replace(trial.lengths, data=data, unit=""))
        wanted = self.task.words("elaboratedDoFs") or trial.moment_arms_m
        torque_nm = {
            joint: (arms_m * states.force_n).sum(axis=1)
            for joint, arms_m in trial.moment_arms_m.items()
            if joint in wanted
        }
        data = np.reshape(list(torque_nm.values()), (-1, len(trial.lengths))).T
        storage.write(folder / "Torques.sto", replace(trial.lengths, data=data, channels=tuple(torque_nm), unit=""))
        if states.failed.any():
            said.append(
                f"{states.failed.sum():.0f} fibre lengths have no equilibrium, and count as with a stiff tendon."
            )
        scored = [joint for joint in torque_nm if joint in trial.torque_nm]
        for joint in scored:
            found = score(torque_nm[joint], trial.torque_nm[joint])
            said.append(f"{joint}: R² {found.r2:.3f} and RMS error {found.rmse:.1f} N·m against the external torque")
        return said


def _state_tables(states: States, values: Values, rate_hz: float) -> dict[str, np.ndarray]:
    """Return the muscles' states in CEINMS's units, by the names of its output files."""
    optimal_m = values["optimalFibreLength"]
    velocity_per_s = states.change * rate_hz
    return {
        "Activations": states.activation,
        "FiberLenghts": states.fibre * optimal_m,  # CEINMS's own spelling
        "NormFiberLengths": states.fibre,
        "FiberVelocities": velocity_per_s * optimal_m,
        "NormFiberVelocities": (velocity_per_s / values["maxContractionVelocity"]).clip(-1, 1),
        "PennationAngles": np.arccos(states.reach / states.fibre),
        "MuscleForces": states.force_n,
    }


def _set_parameter(mtu: Element, tag: str, value: float) -> None:
    """Set a parameter of an <mtu>. An optional one that is missing is added at the place that the schema fixes."""
    element = mtu.find(tag)
    if element is None:
        tags = [child.tag for child in mtu]
        following = "damping" if "damping" in tags else "maxIsometricForce"
        element = Element(tag)
        mtu.insert(tags.index(following), element)
    element.text = repr(value)
