"""The torque methods by name."""

from nmsgarment.runtime.plugins import Plugins, method_fault
from nmsgarment.torque.assisted.method import Assisted
from nmsgarment.torque.base import TorqueMethod
from nmsgarment.torque.direct import Direct
from nmsgarment.torque.fused import Fused
from nmsgarment.torque.hill import Hill
from nmsgarment.torque.hybrid import Hybrid
from nmsgarment.torque.hybrid_zondag import HybridZondag

METHODS: dict[str, type[TorqueMethod]] = {
    "hill": Hill,
    "fused": Fused,
    "hybrid": Hybrid,
    "direct": Direct,
    "hybrid-zondag": HybridZondag,
    "assisted": Assisted,
}


TORQUE_PLUGINS: Plugins[type[TorqueMethod]] = Plugins(
    "torque method", "nmsgarment.torque_methods", lambda plugin: method_fault(plugin, TorqueMethod)
)


def torque_method(name: str) -> type[TorqueMethod]:
    """Return the class of the built-in method or the plug-in with this name."""
    return METHODS[name] if name in METHODS else TORQUE_PLUGINS.load(name)
