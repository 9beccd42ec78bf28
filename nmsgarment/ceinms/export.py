"""A model that was calibrated here, as a CEINMS subject and excitation generator."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
import torch

from nmsgarment.ceinms.document import add, write
from nmsgarment.ceinms.files import CURVES
from nmsgarment.errors import InputError
from nmsgarment.muscle import curves
from nmsgarment.muscle.parameters import Muscle
from nmsgarment.runtime.files import staged
from nmsgarment.study.stages.fitted import FittedModel
from nmsgarment.torque.fused import Fused
from nmsgarment.torque.hill import Hill

_USUAL_ACTIVATION = 0.15
_NOT_LINEAR = (
    "CEINMS's excitations are linear in the EMG, so a straight line stands for this model's threshold and power. "
    "For the exact ones, use excitations.sto as the EMG, with excitationGeneratorExact.xml."
)


def export(model: FittedModel, out: Path, rate_hz: float) -> list[str]:
    """Write the model as CEINMS's files in the folder `out`, and return notes for the user.

    The files are for lengths sampled at `rate_hz`, since c1 and c2 hold at one rate only.
    """
    hill = model.torque
    skeleton = model.manifest.skeleton
    if skeleton is None or not isinstance(hill, Hill) or type(hill) not in (Hill, Fused) or hill.drive.unmeasured:
        raise InputError(
            "only a `hill` or `fused` model without synergies fits CEINMS's files", "Run the study with that."
        )
    muscles = hill.calibrated_muscles()
    root = Element("subject")
    _add_defaults(root, muscles, curves.CURVES[hill.hill_settings.curves])
    mtus = add(root, "mtuSet")
    common_shift = _shared(muscles, "optimum_shift")
    for muscle in muscles:
        _add_mtu(mtus, muscle, common_shift, rate_hz)
    joints = add(root, "dofSet")
    crossed = {mtu["name"]: mtu["joints"] for mtu in skeleton.muscles}
    for joint in hill.drive.joints:
        dof = add(joints, "dof")
        add(dof, "name", joint)
        add(dof, "mtuNameSet", " ".join(name for name in hill.mtus if joint in crossed[name]))
    info = add(root, "calibrationInfo/uncalibrated")
    add(info, "subjectID", "subject")
    add(info, "additionalInfo", f"Calibrated by {model.manifest.written_by}, for {rate_hz:g} Hz")

    excitation = hill.model.excitation
    weights = excitation.linear_weights()
    with staged(out) as staging:
        write(staging / "subject.xml", root)
        write(staging / "excitationGenerator.xml", _generator(hill.signals, hill.mtus, weights))
        write(staging / "excitationGeneratorExact.xml", _generator(hill.mtus, hill.mtus, np.eye(len(hill.mtus))))
    delays_ms = [1000 * muscle.delay_s for muscle in muscles]
    notes = [
        f"CEINMS has one delay: {1000 * _shared(muscles, 'delay_s'):.0f} ms stands for "
        f"{min(delays_ms):.0f} to {max(delays_ms):.0f} ms.",
        f"Use envelopes.sto as the EMG, the {hill.hill_settings.tendon} tendon, and lengths at {rate_hz:g} Hz.",
    ]
    if not excitation.is_linear:
        notes.append(_NOT_LINEAR)
    if isinstance(hill, Fused):
        notes.append("These are the muscles alone, without the remainder of `fused`.")
    return notes


def _shared(muscles: Sequence[Muscle], name: str) -> float:
    """Return the one value of a parameter that stands for all muscles: their mean, weighted by strength."""
    strengths_n = [muscle.max_isometric_force_n for muscle in muscles]
    return float(np.average([getattr(muscle, name) for muscle in muscles], weights=strengths_n))


def _add_defaults(subject: Element, muscles: Sequence[Muscle], formulae: curves.DeGroote2016) -> None:
    """Add <mtuDefault>, with the parameters and the curves that all muscles share in CEINMS."""
    defaults = add(subject, "mtuDefault")
    for tag, name in {"emDelay": "delay_s", "percentageChange": "optimum_shift", "damping": "damping"}.items():
        add(defaults, tag, _shared(muscles, name))
    lengths = torch.linspace(0, 2.2, 56, dtype=torch.float64)
    speeds = torch.linspace(-1, 1, 81, dtype=torch.float64)
    strains = torch.linspace(0, 0.16, 41, dtype=torch.float64)
    values = [
        formulae.active(lengths),
        formulae.velocity(speeds),
        formulae.passive(lengths, torch.tensor(_shared(muscles, "passive_strain"))),
        curves.DeGroote2016().tendon(strains, torch.tensor(_shared(muscles, "tendon_strain"))),
    ]
    for name, x, (y, _) in zip(CURVES, (lengths, speeds, lengths, strains), values, strict=True):
        curve = add(defaults, "curve")
        add(curve, "name", name)
        add(curve, "xPoints", _listed(x))
        add(curve, "yPoints", _listed(y))


def _add_mtu(mtus: Element, muscle: Muscle, common_shift: float, rate_hz: float) -> None:
    """Add the muscle's <mtu>. `common_shift` is the shift of the optimum that <mtuDefault> gives all muscles."""

    def coefficient(time_constant_s: float) -> float:
        # A pole at -c delays a slow signal by as much as the time constant does.
        return -time_constant_s / (time_constant_s + 1 / rate_hz)

    # CEINMS shifts every optimum alike, so this keeps the muscle's own optimum at a usual activation.
    own = 1 + muscle.optimum_shift * (1 - _USUAL_ACTIVATION)
    common = 1 + common_shift * (1 - _USUAL_ACTIVATION)
    fields = {
        "name": muscle.name,
        "c1": coefficient(muscle.fast_time_constant_s),
        "c2": coefficient(muscle.slow_time_constant_s),
        "shapeFactor": muscle.shape_factor or -1e-6,
        "optimalFibreLength": muscle.optimal_fibre_length_m * own / common,
        "pennationAngle": muscle.pennation_rad,
        "tendonSlackLength": muscle.tendon_slack_length_m,
        "maxContractionVelocity": muscle.max_velocity_per_s,
        "maxIsometricForce": muscle.max_isometric_force_n,
        "strengthCoefficient": 1,
    }
    mtu = add(mtus, "mtu")
    for tag, value in fields.items():
        add(mtu, tag, value)


def _generator(signals: Sequence[str], mtus: Sequence[str], weights: np.ndarray) -> Element:
    """Return an <excitationGenerator> that mixes the signals by `weights` (signal, MTU)."""
    generator = Element("excitationGenerator")
    add(generator, "inputSignals", " ".join(signals), type="EMG")
    mapping = add(generator, "mapping")
    for name, column in zip(mtus, weights.T.tolist(), strict=True):
        excitation = add(mapping, "excitation", id=name)
        for signal, weight in zip(signals, column, strict=True):
            if weight:
                add(excitation, "input", signal, weight=f"{weight:.8g}")
    return generator


def _listed(values: torch.Tensor) -> str:
    return " ".join(f"{value:.7g}" for value in values.tolist())
