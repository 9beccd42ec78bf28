"""The file of a pre-trained network, which holds arrays and no code, and starting a subject's network from it."""

from pathlib import Path

import numpy as np
from pydantic import BaseModel, ValidationError
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from nmsgarment.envelopes.networks import Network
from nmsgarment.errors import InputError, concerning
from nmsgarment.garment.layout import Layout
from nmsgarment.study.recordings.access import Recordings
from nmsgarment.study.stages.envelopes import EnvelopeModel
from nmsgarment.study.stages.manifest import FittedTrial

_FILE, _VERSION = "pretrained.safetensors", 1


class NetworkDesign(BaseModel):
    """What two networks must share for one to start from the other."""

    method: str
    layout: Layout
    muscles: list[str]
    sizes: dict[str, int]

    @classmethod
    def of(cls, network: Network) -> "NetworkDesign":
        """Return the design of a garment's network."""
        sizes = network.settings.model_dump(include={"filters", "hidden"})
        return cls(method=network.settings.method, layout=network.layout, muscles=network.muscles, sizes=sizes)

    def __str__(self) -> str:
        grid = f"{self.layout.segment} {self.layout.rows}×{self.layout.columns}".strip()
        return f"`{self.method}` {self.sizes} for {', '.join(self.muscles)} on {grid}"


class _PretrainedHeader(BaseModel):
    version: int
    designs: list[NetworkDesign]
    trials: list[FittedTrial]


def write(folder: Path, networks: list[tuple[NetworkDesign, dict[str, np.ndarray]]], trials: list[FittedTrial]) -> None:
    """Write the networks, each as its design and its weights, and the `trials` that they were trained on."""
    arrays = {
        f"{index}/{name}": array for index, (_, weights) in enumerate(networks) for name, array in weights.items()
    }
    contents = _PretrainedHeader(version=_VERSION, designs=[design for design, _ in networks], trials=trials)
    save_file(arrays, folder / _FILE, {"nmsgarment": contents.model_dump_json()})


def start(envelopes: EnvelopeModel, recordings: Recordings) -> list[FittedTrial]:
    """Give the networks their starting weights, if the study names any. Return the trials that those have seen."""
    seen: list[FittedTrial] = []
    for name, network in envelopes.networks.items():
        if network.settings.pretrained is None:
            continue
        folder = recordings.path(network.settings.pretrained)
        with concerning(folder):
            contents, arrays = _read(folder)
            design = NetworkDesign.of(network)
            if design not in contents.designs:
                held = "; ".join(map(str, contents.designs))
                raise InputError(f"the {name} needs {design}, and this holds {held}", "Pre-train on studies like this.")
        prefix = f"{contents.designs.index(design)}/"
        network.start = {key.removeprefix(prefix): array for key, array in arrays.items() if key.startswith(prefix)}
        seen = contents.trials
    return seen


def _read(folder: Path) -> tuple[_PretrainedHeader, dict[str, np.ndarray]]:
    """Return the header and the arrays of what `write` put into this folder."""
    try:
        with safe_open(folder / _FILE, "numpy") as file:
            contents = _PretrainedHeader.model_validate_json((file.metadata() or {}).get("nmsgarment", ""))
            arrays = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118 (not a dict)
    except (OSError, SafetensorError, ValidationError):
        remedy = "Set `pretrained` to a folder that `nmsgarment pretrain` wrote."
        raise InputError(f"there is no readable {_FILE} here", remedy) from None
    if contents.version > _VERSION:
        raise InputError(f"it has format version {contents.version}", "Upgrade nmsgarment.")
    return contents, arrays
