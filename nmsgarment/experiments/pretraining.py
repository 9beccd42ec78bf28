"""One network trained on several subjects, for a new subject's to start from."""

from collections.abc import Sequence
from pathlib import Path

import torch

from nmsgarment.envelopes.networks import Examples, Network
from nmsgarment.errors import InputError, concerning
from nmsgarment.learning.training import weights_of
from nmsgarment.runtime import progress
from nmsgarment.runtime.files import staged
from nmsgarment.study.recordings.access import Recordings
from nmsgarment.study.stages import envelopes, pretrained
from nmsgarment.study.stages.manifest import fitted_trials
from nmsgarment.study.stages.pretrained import NetworkDesign


def pretrain(studies: Sequence[Recordings], method: str, out: Path, seed: int) -> None:
    """Train networks on the calibrate and MVC trials of all studies, and write them into `out`.

    Garments of the same design share a network.
    """
    if method not in ("cnn", "edn"):
        raise InputError(f"'{method}' cannot be pre-trained", "Choose cnn or edn.")
    pooled: dict[str, tuple[Network, list[Examples]]] = {}
    with progress.stage("Reading the subjects", len(studies)) as advance:
        for recordings in studies:
            for network, examples in _examples(recordings, method):
                design = NetworkDesign.of(network).model_dump_json()
                _, parts = pooled.setdefault(design, (network, []))
                parts.append(examples)
            advance()
    trained = []
    for network, parts in pooled.values():
        steps = round(network.settings.fewest_steps * len(parts) ** 0.5 * 2)
        network.settings = network.settings.model_copy(update={"fewest_steps": steps})
        images = torch.cat([images for images, _ in parts])
        labels = torch.cat([labels for _, labels in parts])
        weights = weights_of(network.trained((images, labels), seed))
        trained.append((NetworkDesign.of(network), weights))
    with staged(out) as staging:
        seen = [trial for recordings in studies for trial in fitted_trials(recordings, recordings.config.trial)]
        pretrained.write(staging, trained, seen)


def _examples(recordings: Recordings, method: str) -> list[tuple[Network, Examples]]:
    """Return each garment's untrained network, with the training examples that one study gives it."""
    found = []
    with concerning(recordings.study_path):
        model = envelopes.unfitted(recordings.config, method)
        assert model is not None
        for name, network in model.networks.items():
            entries = envelopes.calibration_entries(recordings.config.trial, name)
            prepared = network.prepare_calibration([model.emg(recordings, entry, name) for entry in entries])
            found.append((network, network.examples(list(prepared.values()))))
    recordings.kept_emg.clear()  # or all subjects' raw signals would add up
    return found
