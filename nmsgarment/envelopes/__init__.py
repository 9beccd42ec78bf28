"""From raw EMG to muscle envelopes. Every method is an `Extractor`."""

from nmsgarment.envelopes.base import Extracted, Extractor, GarmentExtractor, Take
from nmsgarment.envelopes.bipolar import Bipolar
from nmsgarment.envelopes.cnn import Cnn
from nmsgarment.envelopes.pairs import Pairs

__all__ = ["GARMENT_METHODS", "Bipolar", "Extracted", "Extractor", "Take"]

GARMENT_METHODS: dict[str, type[GarmentExtractor]] = {"pairs": Pairs, "cnn": Cnn}
