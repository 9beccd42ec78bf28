"""The Hill-type muscle model. It knows no files."""

from nmsgarment.muscle.layer import HillLayer
from nmsgarment.muscle.parameters import Muscle

__all__ = ["HillLayer", "Muscle"]
