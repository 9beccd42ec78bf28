"""From envelopes and muscle geometry to joint torque. Every method is an `Estimator`."""

from nmsgarment.torque.base import Estimate, Estimator, Inputs
from nmsgarment.torque.hill import Hill

__all__ = ["METHODS", "Estimate", "Estimator", "Inputs"]

METHODS: dict[str, type[Estimator]] = {"hill": Hill}
