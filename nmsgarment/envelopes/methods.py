"""The envelope methods for a garment, by name."""

from typing import Any

from nmsgarment.envelopes.auto import Auto
from nmsgarment.envelopes.garment import GarmentExtractor
from nmsgarment.envelopes.interface import EnvelopeMethod
from nmsgarment.envelopes.knn import NnmfKnn
from nmsgarment.envelopes.networks import Cnn, Edn
from nmsgarment.envelopes.nnmf import Nnmf
from nmsgarment.envelopes.pairs import Pairs
from nmsgarment.envelopes.plugin import PluginExtractor
from nmsgarment.garment.layout import Garment
from nmsgarment.garment.settings import EmgSettings
from nmsgarment.runtime.plugins import Plugins, method_fault

GARMENT_METHODS: dict[str, type[GarmentExtractor]] = {
    "pairs": Pairs,
    "auto": Auto,
    "cnn": Cnn,
    "edn": Edn,
    "nnmf": Nnmf,
    "nnmf-knn": NnmfKnn,
}
ENVELOPE_PLUGINS: Plugins[type[EnvelopeMethod]] = Plugins(
    "envelope method", "nmsgarment.envelope_methods", lambda plugin: method_fault(plugin, EnvelopeMethod)
)


def garment_extractor(name: str, emg_settings: EmgSettings, garment: Garment, settings: Any) -> GarmentExtractor:
    """Make the unfitted method of that name, built-in or plug-in, for one garment."""
    if name in GARMENT_METHODS:
        return GARMENT_METHODS[name](emg_settings, garment, settings)
    return PluginExtractor(ENVELOPE_PLUGINS.load(name), emg_settings, garment, settings)
