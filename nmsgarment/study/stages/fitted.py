"""A subject's calibrated model, as the stages pass it on."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nmsgarment.angles.estimator import AngleEstimator
from nmsgarment.calibration.parameter_table import Fitted
from nmsgarment.envelopes.base import Extractor
from nmsgarment.envelopes.garment import Site
from nmsgarment.inertial.model import InertialModel
from nmsgarment.skeleton.solvers import CompiledSkeleton
from nmsgarment.study.stages import torque as torque_stage
from nmsgarment.study.stages.envelopes import EnvelopeModel
from nmsgarment.study.stages.manifest import Manifest
from nmsgarment.torque.base import TorqueMethod

States = Mapping[str, dict[str, np.ndarray]]  # by part


@dataclass(frozen=True)
class FittedModel:
    """The manifest and the fitted part of each stage. A part is None if the model does not have that stage."""

    manifest: Manifest
    envelopes: EnvelopeModel | None = None
    torque: TorqueMethod | None = None
    angles: AngleEstimator | None = None
    inertial: InertialModel | None = None
    compiled: CompiledSkeleton = field(default_factory=CompiledSkeleton)

    @classmethod
    def restored(cls, manifest: Manifest, states: States) -> "FittedModel":
        """Rebuild a model from its manifest and its saved arrays."""
        envelopes = EnvelopeModel(manifest.sources, manifest.methods) if manifest.sources else None
        angles = AngleEstimator(manifest.angles) if manifest.angles else None
        inertial = InertialModel(manifest.inertial_segments) if manifest.inertial_segments else None
        compiled = CompiledSkeleton.from_arrays(states.get("skeleton", {}))
        model = cls(manifest, envelopes, torque_stage.unfitted(manifest, envelopes), angles, inertial, compiled)
        for name, part in model.parts().items():
            part.state = states.get(name, {})
        return model

    def states(self) -> States:
        """Return all arrays that are saved, by part."""
        return {name: part.state for name, part in self.parts().items()} | {"skeleton": self.compiled.arrays()}

    def parts(self) -> dict[str, Extractor | TorqueMethod | AngleEstimator | InertialModel]:
        """Return every part that has a `state`, by its name in arrays.safetensors."""
        extractors = self.envelopes.extractors if self.envelopes else {}
        named = ("torque", self.torque), ("angles", self.angles), ("inertial", self.inertial)
        others = {name: part for name, part in named if part}
        return {**{f"emg.{name}": part for name, part in extractors.items()}, **others}

    def sites(self) -> dict[str, dict[str, Site]]:
        """Return where the method found the muscles, by garment and muscle.

        The method `pairs` gives none, since its sites are the user's choice and no finding.
        """
        if self.envelopes is None or self.envelopes.sources.method == "pairs":
            return {}
        return {name: extractor.sites() for name, extractor in self.envelopes.garments.items()}

    def fitted(self) -> list[Fitted]:
        """List the torque method's calibrated parameters."""
        return self.torque.fitted() if self.torque else []

    def parameters(self) -> pd.DataFrame:
        """Return the calibrated parameters as the table of parameters.csv."""
        rows = []
        for row in self.fitted():
            low, high = row.interval or (np.nan, np.nan)
            rows.append([row.parameter, row.of, row.start, row.value, low, high, row.bound, row.determined])
        return pd.DataFrame(rows, columns=["parameter", "of", "start", "value", "low", "high", "bound", "determined"])
