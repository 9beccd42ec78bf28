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
from nmsgarment.ceinms.model import MuscleModel
from nmsgarment.errors import InputError, concerning, suggest
from nmsgarment.evaluation.metrics import score
from nmsgarment.io import storage
from nmsgarment.runtime.files import check_destination, staged
from nmsgarment.runtime.threads import one_blas_thread

_CALIBRATED = ["c1", "c2", "shapeFactor", "optimalFibreLength", "tendonSlackLength", "maxContractionVelocity"]
_CALIBRATED += ["damping", "strengthCoefficient"]


class Setup:
    def __init__(self, path: Path) -> None:
        self.file = file = Document(path, "ceinms", "ceinmsCalibration")
        self._left_out: list[str] = []
        self.subject = CeinmsSubject(file.file(file.text("subjectFile")))
        self.generator = Generator(file.file(file.text("excitationGeneratorFile")), self.subject)
        self.calibrates = file.root.tag == "ceinmsCalibration"
        kind = "calibration" if self.calibrates else "execution"
        self.task = task = Document(file.file(file.text(f"{kind}File")), kind)
        self.mode = task.choice("NMSmodel/type", ("openLoop",) if self.calibrates else ("openLoop", "hybrid"))
        tendon = task.choice("NMSmodel/tendon", ("stiff", "equilibriumElastic"))
        piecewise = task.choice("NMSmodel/activation", ("exponential", "piecewise")).tag == "piecewise"
        task.skip("tolerance", tendon)  # the kernel's own is tighter
        offline, online = bool(self.calibrates or task.all("offline")), bool(task.all("online"))
        self.model = MuscleModel(
            self.subject.curves, tendon.tag != "stiff", piecewise, not offline, not (offline or online)
        )
        paths = map(task.file, task.words("trialSet")) if self.calibrates else [file.file(file.text("inputDataFile"))]
        self.trials = [InputData.read(trial_path, self.subject, self.generator) for trial_path in paths]

    def run(self, out: Path, *, seed: int = 0, solver: str = "newton", iterations: int = 500) -> list[str]:
        """Returns what there is to say. The `solver` and its `iterations` are for hybrid mode."""
        if solver not in hybrid.SOLVERS:
            raise InputError(f"there is no solver '{solver}'", suggest(solver, hybrid.SOLVERS))
        check_destination(out)
        documents = self.file, self.task, self.subject.document, self.generator.document
        inputs = [*(source.path for source in documents), *(path for trial in self.trials for path in trial.inputs)]
        outdated = [] if self.calibrates else ["AdjustedEmgs.sto"]
        with concerning(self.file.path), staged(out, inputs=inputs, outdated=outdated) as staging:
            said = self._write_subject(staging, seed) if self.calibrates else self._execute(staging, solver, iterations)
        notes = [note for source in documents for note in source.notes()] + [
            n for trial in self.trials for n in trial.notes
        ]
        return [*(f"Note: {note}" for note in dict.fromkeys(notes + self._left_out)), *said]

    def calibrate(self, seed: int) -> list[tuple[float, float]]:
        """Changes the subject. Returns the objective before and after each step."""
        task, found = self.task, []
        task.skip("algorithm")
        elements = task.all("calibrationSteps/step")
        if not (elements and self.trials):
            raise task.error("it has no <step> or no trial in <trialSet>", "Add one.")
        for step in [self._step(element) for element in elements]:
            before = step.objective(self.subject.values)
            with one_blas_thread():
                self.subject.values = step.solve(self.subject.values, seed)
            found.append((before, step.objective(self.subject.values)))
        return found

    def _step(self, element: Element) -> Step:
        task, joints = self.task, self.task.words("dofs", element)
        for trial in self.trials:
            if absent := [
                j for j in joints or ["any <dofs>"] if j not in trial.torque_nm or not np.ptp(trial.torque_nm[j])
            ]:
                raise trial.document.error(f"it has no moment arms or varying torque of {absent[0]}", "Add them.")
        task.all("objectiveFunction/minimizeTorqueError", element)  # any other is named as left out
        spanning = [name for name in self.subject.muscles if any(name in self.subject.joints[j] for j in joints)]
        if not (free := [self._free(parameter, spanning) for parameter in task.all("parameterSet/parameter", element)]):
            raise task.error("a <step> has no <parameter>", "Add one.")
        penalties = [self._penalty(penalty, spanning) for penalty in task.all("objectiveFunction/penalty", element)]
        return Step(self.model, self.trials, joints, free, [penalty for penalty in penalties if penalty])

    def _penalty(self, element: Element, spanning: list[str]) -> Penalty | None:
        task, muscles = self.task, self.subject.muscles
        if (kind := task.text("targetsType", element)) != "normalisedFibreLength":
            task.skip("*", element)
            self._left_out.append(f"{task.path.name}: not supported, and left out: <penalty> on {kind}.")
            return None
        targets = spanning if (named := task.words("targets", element)) in ([], ["all"]) else named
        if unknown := [name for name in targets if name not in muscles]:
            raise task.error(
                f"<penalty> names {unknown[0]}, and the subject has no such muscle", suggest(unknown[0], muscles)
            )
        (low, high), weight = task.numbers("range", element, 2), task.number("weight", element, 1.0)
        if not (low < high and weight >= 0 and (exponent := task.number("exponent", element, 2.0)) >= 1):
            raise task.error(
                "a <penalty> is impossible", "Give a rising <range>, no negative <weight>, and an <exponent> from 1."
            )
        return Penalty(np.isin(muscles, targets), low, high, weight, exponent)

    def _free(self, element: Element, spanning: list[str]) -> Free:
        task, muscles = self.task, self.subject.muscles
        if (name := task.text("name", element)) not in _CALIBRATED:
            raise task.error(f"the parameter {name} is not supported", suggest(name, _CALIBRATED))
        groups = [(group.text or "").split() for group in task.all("muscleGroups/muscles", element)]
        if not groups:
            groups = [spanning] if task.all("global", element) else [[muscle] for muscle in spanning]
            task.all("single", element)
        grouped = [muscle for group in groups for muscle in group]
        if odd := [muscle for muscle in grouped if muscle not in muscles or grouped.count(muscle) > 1]:
            raise task.error(f"the groups of {name} have {odd[0]} twice, or the subject has none", "Correct them.")
        relative = bool(task.all("relativeToSubjectValue", element))
        ends = task.numbers("relativeToSubjectValue/range" if relative else "absolute/range", element, 2)
        low, high = np.sort(np.outer(ends, self.subject.values[name] if relative else np.ones(len(muscles))), axis=0)
        if (
            (low == high).any()
            or (name in POSITIVE and low.min() <= 0)
            or (name in ("c1", "c2") and max(-low.min(), high.max()) >= 1)
        ):
            raise task.error(f"the range of {name} is empty or impossible", "Correct <range>.")
        return Free(name, np.array([np.isin(muscles, group) for group in groups if group], float), low, high)

    def _write_subject(self, folder: Path, seed: int) -> list[str]:
        subject, before = self.subject, dict(self.subject.values)
        name, objectives = self.file.file(self.file.text("outputSubjectFile")).name, self.calibrate(seed)
        root = deepcopy(subject.document.root)
        for index, mtu in enumerate(root.findall("mtuSet/mtu")):
            for key in (key for key in _CALIBRATED if subject.values[key][index] != before[key][index]):
                if (element := mtu.find(key)) is None:  # an optional one, whose place the schema fixes
                    later = mtu.find("damping") if mtu.find("damping") is not None else mtu.find("maxIsometricForce")
                    mtu.insert(list(mtu).index(later), element := Element(key))  # type: ignore[arg-type]
                element.text = repr(float(subject.values[key][index]))
        info = root.find("calibrationInfo")
        info = document.add(root, "calibrationInfo") if info is None else info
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
        (trial,), values, said = self.trials, self.subject.values, list[str]()
        self.file.skip("outputDirectory")
        excitation, tables = trial.excitation, {}
        if self.mode.tag == "hybrid":
            excitation, said = hybrid.adjusted(
                self.task, self.mode, self.model, self.subject, trial, solver, iterations
            )
            tables["AdjustedEmgs"] = excitation[-len(trial.lengths) :]
        states, optimal_m = self.model.run(values, excitation, trial.lengths), values["optimalFibreLength"]
        velocity_per_s = states.change * trial.lengths.rate_hz
        tables |= {
            "Activations": states.activation,
            "FiberLenghts": states.fibre * optimal_m,  # CEINMS's own spelling
            "NormFiberLengths": states.fibre,
            "FiberVelocities": velocity_per_s * optimal_m,
            "NormFiberVelocities": (velocity_per_s / values["maxContractionVelocity"]).clip(-1, 1),
            "PennationAngles": np.arccos(states.reach / states.fibre),
            "MuscleForces": states.force_n,
        }
        for name, data in tables.items():
            storage.write(folder / f"{name}.sto", replace(trial.lengths, data=data, unit=""))
        wanted = self.task.words("elaboratedDoFs") or trial.moment_arms_m
        torque_nm = {
            j: (arms_m * states.force_n).sum(axis=1) for j, arms_m in trial.moment_arms_m.items() if j in wanted
        }
        data = np.reshape(list(torque_nm.values()), (-1, len(trial.lengths))).T
        storage.write(folder / "Torques.sto", replace(trial.lengths, data=data, channels=tuple(torque_nm), unit=""))
        if states.failed.any():
            said.append(
                f"{states.failed.sum():.0f} fibre lengths have no equilibrium, and count as with a stiff tendon."
            )
        for joint in (joint for joint in torque_nm if joint in trial.torque_nm):
            found = score(torque_nm[joint], trial.torque_nm[joint])
            said.append(f"{joint}: R² {found.r2:.3f} and RMS error {found.rmse:.1f} N·m against the external torque")
        return said
