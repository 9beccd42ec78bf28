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
    """On each study's calibrate and MVC trials. Garments of the same design share a network."""
    if method not in ("cnn", "edn"):
        raise InputError(f"'{method}' cannot be pre-trained", "Choose cnn or edn.")
    pooled: dict[str, tuple[Network, list[Examples]]] = {}
    with progress.stage("Reading the subjects", len(studies)) as advance:
        for recordings in studies:
            for network, examples in _examples(recordings, method):
                pooled.setdefault(NetworkDesign.of(network).model_dump_json(), (network, []))[1].append(examples)
            advance()
    trained = []
    for network, parts in pooled.values():
        steps = round(network.settings.fewest_steps * len(parts) ** 0.5 * 2)
        network.settings = network.settings.model_copy(update={"fewest_steps": steps})
        images, labels = (torch.cat(column) for column in zip(*parts, strict=True))
        trained.append((NetworkDesign.of(network), weights_of(network.trained((images, labels), seed))))
    with staged(out) as staging:
        pretrained.write(
            staging,
            trained,
            [trial for recordings in studies for trial in fitted_trials(recordings, recordings.config.trial)],
        )


def _examples(recordings: Recordings, method: str) -> list[tuple[Network, Examples]]:
    with concerning(recordings.study_path):
        model, found = envelopes.unfitted(recordings.config, method), []
        assert model is not None
        for name, network in model.networks.items():
            recorded = [
                model.emg(recordings, entry, name)
                for entry in envelopes.calibration_entries(recordings.config.trial, name)
            ]
            found.append((network, network.examples(list(network.prepare_calibration(recorded).values()))))
    recordings.kept_emg.clear()  # or all subjects' raw signals would add up
    return found
