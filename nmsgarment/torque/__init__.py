"""From envelopes and muscle geometry to joint torque. Every method is an `Estimator`."""

from nmsgarment.torque.assisted import Assisted
from nmsgarment.torque.base import Context, Estimate, Estimator, Inputs
from nmsgarment.torque.direct import Direct
from nmsgarment.torque.fused import Fused
from nmsgarment.torque.hill import Hill
from nmsgarment.torque.hybrid import Hybrid
from nmsgarment.torque.hybrid_zondag import HybridZondag

__all__ = ["METHODS", "Context", "Estimate", "Estimator", "Inputs"]

METHODS: dict[str, type[Estimator]] = {
    "hill": Hill,
    "fused": Fused,
    "hybrid": Hybrid,
    "direct": Direct,
    "hybrid-zondag": HybridZondag,
    "assisted": Assisted,
}
