"""The files with which OpenSim repeats our inverse dynamics, and goes on from there. Writing them needs no OpenSim."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from nmsgarment.io import storage
from nmsgarment.muscle.parameters import Muscle
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import any_known, complete, runs
from nmsgarment.skeleton import pressure
from nmsgarment.skeleton.subject import Skeleton
from nmsgarment.study.stages.mechanics import Mechanics

_FOLDER, _MODEL = "opensim", "calibrated.osim"  # that folder has one inside it for each trial
_MOTION, _FORCES = "kinematics.mot", "ground_forces.mot"
_LOADS, _SETUP = "external_loads.xml", "inverse_dynamics_setup.xml"


def files(trials: Iterable[str]) -> list[str]:
    """Name every file that `write` may make for these trials."""
    of_trials = [f"{trial}/{file}" for trial in trials for file in (_MOTION, _FORCES, _LOADS, _SETUP)]
    return [f"{_FOLDER}/{file}" for file in (_MODEL, *of_trials)]


def write(out: Path, skeleton: Skeleton, muscles: Sequence[Muscle], trials: Mapping[str, Mechanics]) -> None:
    """Write the model with these muscles, and the setup of each trial whose inverse dynamics was worked out here."""
    (out / _FOLDER).mkdir(exist_ok=True)  # a trial may have that name too
    (out / _FOLDER / _MODEL).write_text(with_muscles(skeleton.xml, muscles), "utf-8")
    for name, mechanics in trials.items():
        reference = mechanics.reference
        if not (reference and reference.ground):
            continue
        # OpenSim cannot read a gap. Its splines want the frames around the window, so these are not cut to it.
        coordinates, is_valid = mechanics.motion.coordinates, any_known(reference.torque.data)
        unbroken = runs(complete(coordinates.data) & complete(reference.ground.data))
        longest = max(unbroken, key=lambda run: is_valid[run].sum(), default=slice(0))
        valid_s = coordinates.time_s[longest][is_valid[longest]]
        if not len(valid_s):
            continue

        if mechanics.motion.chain:  # a file of joint angles may move a locked joint, and OpenSim's tool would follow
            coordinates = replace(coordinates, data=mechanics.motion.chain.locked(coordinates.data))
        folder = out / _FOLDER / name
        folder.mkdir()
        span_s = coordinates.time_s[longest][[0, -1]]
        storage.write(folder / _MOTION, coordinates.crop(*span_s))
        storage.write(folder / _FORCES, _ground_forces(reference.ground, mechanics).crop(*span_s))
        _write_xml(folder / _LOADS, _external_loads(reference.ground.channels))
        _write_xml(folder / _SETUP, _inverse_dynamics_setup(skeleton, valid_s[0], valid_s[-1]))


def with_muscles(xml: str, muscles: Sequence[Muscle]) -> str:
    """Return a model's text with these muscles' parameters, as far as their classes in OpenSim have them.

    The text is edited in place, since OpenSim's tags may hold "::", which XML parsers refuse.
    """
    by_name = {muscle.name: muscle for muscle in muscles}

    def calibrated(match: re.Match[str]) -> str:
        opening, kind, name, body = match.groups()
        if name not in by_name:
            return match[0]
        added = ""
        for tag, content in _properties(kind, by_name[name]).items():
            body = re.sub(rf"\s*<{tag}\b[^>]*?(/>|>.*?</{tag}>)", "", body, flags=re.DOTALL)
            added += f"\n\t\t\t\t\t<{tag}>{content}</{tag}>"
        return f"{opening}{added}{body}</{kind}>"

    return re.sub(r'(<(\w*Muscle\w*) name="([^"]+)">)(.*?)</\2>', calibrated, xml, flags=re.DOTALL)


def _properties(kind: str, muscle: Muscle) -> dict[str, float | str]:
    """Return the contents of the tags that a muscle of this class takes from ours."""
    own: dict[str, dict[str, float | str]] = {
        "Thelen2003Muscle": {"FmaxTendonStrain": muscle.tendon_strain, "FmaxMuscleStrain": muscle.passive_strain},
        "DeGrooteFregly2016Muscle": {
            "tendon_strain_at_one_norm_force": muscle.tendon_strain,
            "passive_fiber_strain_at_one_norm_force": muscle.passive_strain,
        },
        "Millard2012EquilibriumMuscle": {
            "TendonForceLengthCurve": f"<strain_at_one_norm_force>{muscle.tendon_strain}</strain_at_one_norm_force>",
            "FiberForceLengthCurve": f"<strain_at_one_norm_force>{muscle.passive_strain}</strain_at_one_norm_force>",
        },
    }
    return own.get(kind, {}) | {
        "max_isometric_force": muscle.max_isometric_force_n,
        "optimal_fiber_length": muscle.optimal_fibre_length_m,
        "tendon_slack_length": muscle.tendon_slack_length_m,
        "pennation_angle_at_optimal": muscle.pennation_rad,
        "max_contraction_velocity": muscle.max_velocity_per_s,
    }


def _ground_forces(ground: TimeSeries, mechanics: Mechanics) -> TimeSeries:
    """Turn each foot's wrench into OpenSim's columns: the force, its point, and the torque that is left about that.

    The point is the centre of pressure, or below the pelvis while the foot bears next to nothing.
    """
    coordinates, feet = mechanics.motion.coordinates, mechanics.motion.feet
    floor_m = min((np.nanmin(foot.data[..., 1]) for foot in feet.values()), default=0.0)
    height_m = np.full(len(ground), floor_m)
    below_pelvis_m = np.column_stack([coordinates["pelvis_tx"], height_m, np.zeros(len(ground))])
    columns, names = [], []
    for side in ground.channels:
        wrench = ground[side]
        force_n = wrench[:, :3]
        point_m = np.where(force_n[:, 1:2] > pressure.CONTACT_N, pressure.centre_m(wrench, height_m), below_pelvis_m)
        columns += [force_n, point_m, wrench[:, 3:] - np.cross(point_m, force_n)]
        names += [f"{stem}{axis}" for stem in _column_stems(side).values() for axis in "xyz"]
    return replace(ground, data=np.hstack(columns), channels=tuple(names))


def _column_stems(side: str) -> dict[str, str]:
    """Return how one foot's columns begin, by the tag that names them in an ExternalForce."""
    return {
        "force_identifier": f"{side}_ground_force_v",
        "point_identifier": f"{side}_ground_force_p",
        "torque_identifier": f"{side}_ground_torque_",
    }


def _external_loads(sides: Sequence[str]) -> ElementTree.Element:
    loads = _element("ExternalLoads", {"datafile": _FORCES})
    forces = ElementTree.SubElement(loads, "objects")
    for side in sides:
        frames = {"force_expressed_in_body": "ground", "point_expressed_in_body": "ground"}
        force = _element("ExternalForce", {"applied_to_body": f"calcn_{side[0]}"} | frames | _column_stems(side))
        force.set("name", side)
        forces.append(force)
    return loads


def _inverse_dynamics_setup(skeleton: Skeleton, start_s: float, end_s: float) -> ElementTree.Element:
    excluded = ["Actuators", *skeleton.contact_forces] if skeleton.passive_forces else ["All"]
    return _element(
        "InverseDynamicsTool",
        {
            "results_directory": ".",
            "model_file": f"../{_MODEL}",
            # The tool takes the last frame that is not after each time, so rounding must not fall short.
            "time_range": f"{start_s + 1e-6:.6f} {end_s + 1e-6:.6f}",
            "forces_to_exclude": " ".join(excluded),  # of the model's own; the external loads stay
            "external_loads_file": _LOADS,
            "coordinates_file": _MOTION,
            "lowpass_cutoff_frequency_for_coordinates": "-1",  # they are filtered already, as the forces are
            "output_gen_force_file": "inverse_dynamics.sto",
        },
    )


def _element(tag: str, texts: Mapping[str, str]) -> ElementTree.Element:
    element = ElementTree.Element(tag)
    for child, text in texts.items():
        ElementTree.SubElement(element, child).text = text
    return element


def _write_xml(path: Path, content: ElementTree.Element) -> None:
    document = ElementTree.Element("OpenSimDocument", Version="40000")
    document.append(content)
    ElementTree.indent(document, "\t")
    ElementTree.ElementTree(document).write(path, "utf-8", xml_declaration=True)
