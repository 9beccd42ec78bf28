"""Ankle and knee torque from an EMG leg garment.

The names in ``__all__`` and in ``datasets`` are the public API. Everything in the other subpackages may
change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = [
    "AngleModel",
    "AngleResult",
    "AngleStudy",
    "Comparison",
    "EnvelopeMethod",
    "FileOptions",
    "GarmentFrame",
    "GarmentTrial",
    "HillLayer",
    "InputError",
    "Live",
    "LiveFrames",
    "Model",
    "Muscle",
    "Note",
    "Outcomes",
    "Placements",
    "PluginError",
    "Recording",
    "Result",
    "Settings",
    "SolverError",
    "Study",
    "StudyWindows",
    "TimeSeries",
    "TorqueEstimate",
    "TorqueFrame",
    "TorqueInputs",
    "TorqueMethod",
    "Trial",
    "WorkerCrashError",
    "extract_envelopes",
    "read",
    "register_envelope_method",
    "register_output",
    "register_reader",
    "register_torque_method",
]

if TYPE_CHECKING:
    from nmsgarment.angles.model import AngleModel
    from nmsgarment.angles.placements import Placements
    from nmsgarment.angles.study import AngleResult, AngleStudy
    from nmsgarment.api.model import Model
    from nmsgarment.api.plugins import (
        register_envelope_method,
        register_output,
        register_reader,
        register_torque_method,
    )
    from nmsgarment.api.recordings import extract_envelopes, read
    from nmsgarment.api.study import Study
    from nmsgarment.api.trial import Trial
    from nmsgarment.api.windows import StudyWindows
    from nmsgarment.envelopes.interface import EnvelopeMethod, GarmentFrame, GarmentTrial
    from nmsgarment.errors import InputError, PluginError, SolverError, WorkerCrashError
    from nmsgarment.evaluation.outcomes import Outcomes
    from nmsgarment.evaluation.result import Result
    from nmsgarment.experiments.comparison import Comparison
    from nmsgarment.io import FileOptions, Recording
    from nmsgarment.live import Live, LiveFrames
    from nmsgarment.muscle.layer import HillLayer
    from nmsgarment.muscle.parameters import Muscle
    from nmsgarment.notes import Note
    from nmsgarment.runtime.settings import Settings
    from nmsgarment.signals import TimeSeries
    from nmsgarment.subject.inputs import TorqueFrame, TorqueInputs
    from nmsgarment.torque.base import TorqueEstimate, TorqueMethod

# Imported on first use: torch takes seconds, and neither --help nor a worker process needs it.
_HOMES = {
    "angles.model": ["AngleModel"],
    "angles.placements": ["Placements"],
    "angles.study": ["AngleResult", "AngleStudy"],
    "api.model": ["Model"],
    "api.plugins": ["register_envelope_method", "register_output", "register_reader", "register_torque_method"],
    "api.recordings": ["extract_envelopes", "read"],
    "api.study": ["Study"],
    "api.trial": ["Trial"],
    "api.windows": ["StudyWindows"],
    "envelopes.interface": ["EnvelopeMethod", "GarmentFrame", "GarmentTrial"],
    "errors": ["InputError", "PluginError", "SolverError", "WorkerCrashError"],
    "evaluation.outcomes": ["Outcomes"],
    "evaluation.result": ["Result"],
    "experiments.comparison": ["Comparison"],
    "io": ["FileOptions", "Recording"],
    "live": ["Live", "LiveFrames"],
    "muscle.layer": ["HillLayer"],
    "muscle.parameters": ["Muscle"],
    "notes": ["Note"],
    "runtime.settings": ["Settings"],
    "signals": ["TimeSeries"],
    "subject.inputs": ["TorqueFrame", "TorqueInputs"],
    "torque.base": ["TorqueEstimate", "TorqueMethod"],
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("nmsgarment.datasets")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"nmsgarment.{module}"), name)
    raise AttributeError(f"module 'nmsgarment' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__", "datasets"]
