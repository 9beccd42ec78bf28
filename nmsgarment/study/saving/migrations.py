"""Bringing a saved torque model of any earlier release up to date as it is loaded. It then predicts as it did.

Each step looks for what a model lacks, and not at its version, so a model that was saved again is treated alike.
Some parts cannot be made up afterwards, and stay absent: the intervals in format 1, the moments that refine a new
donning, and the coverage and the baselines before format 4.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from nmsgarment.assessment import novelty
from nmsgarment.calibration.unknowns import SYNERGY_WEIGHTS
from nmsgarment.envelopes.pairs import Pairs
from nmsgarment.garment.forms import Form
from nmsgarment.notes import Note
from nmsgarment.study.config.methods import BIPOLAR
from nmsgarment.study.saving.old_hybrids import HybridWithGains, HybridWithoutGains
from nmsgarment.study.stages.envelopes import EnvelopeModel
from nmsgarment.study.stages.fitted import FittedModel, States
from nmsgarment.torque.hill import Hill

# What a model that lacks these keys of [methods.hill] was calibrated with.
_HILL_IF_NOT_SAVED = {
    "start": {},
    "activation_weight": 0.0,
    "balance": 0.0,
    "gain_without_mvc": 0.5,
    "triceps_sharing": 0.0,
    "deep_flexors": False,
    "remove_noise_floor": False,
    "reference_lowpass_hz": 0.0,
    "muscles": [],
    "use_population": False,
    "shared_error": 0.0,
    "parameters_with_mvc": {},
}
# How fast the band of each method widened away from the calibration, before methods with muscles had the population's.
_NOVELTY_POWERS = {"hill": 0.22, "assisted": 0.22, "hybrid": 0.15, "hybrid-zondag": 0.5}
_NO_DONNING = 0  # donnings count from 1


def update_description(body: dict[str, Any], states: States) -> None:
    """Complete the tables of model.json, in place, before they are checked."""
    body["methods"]["hill"] = _HILL_IF_NOT_SAVED | body["methods"]["hill"]
    for table in filter(None, (body, body["skeleton"], body["drive"])):
        table["notes"] = [Note("plain-text", n) if isinstance(n, str) else n for n in table.get("notes", [])]
    if body["sources"] is None:
        return
    emg_settings = body["sources"]["recipe"]
    if body["sources"]["bipolar"] and "form" not in states[f"emg.{BIPOLAR}"]:
        emg_settings["signal"] = "raw"  # which was all that was known
    if any("donning" not in states[f"emg.{garment}"] for garment in body["sources"]["garments"]):
        emg_settings["correct_donning"] = False  # it has no source model to find a shift with


def updated(model: FittedModel) -> FittedModel:
    """Complete the arrays of a model that has just been restored."""
    if model.envelopes:
        _update_envelopes(model.envelopes)
    method = model.torque
    if method is None:
        return model
    name = str(model.manifest.torque_method)
    if method.stored("familiar."):
        method.state.setdefault("familiar.power", np.array([_NOVELTY_POWERS.get(name, novelty.USUAL_POWER)]))
    if name == "fused":
        method.state.setdefault("fusion.covers", np.ones(len(method.columns)))
    if isinstance(method, Hill) and not method.stored("start."):
        _add_starting_model(method)
    if name == "hybrid" and not method.stored("network."):
        kind = HybridWithGains if method.stored("gains.") else HybridWithoutGains
        older = kind(method.muscles, method.drive, method.settings, has_mvc=method.has_mvc, context=method.context)
        older.state = method.state
        return replace(model, torque=older)
    return model


def _update_envelopes(envelopes: EnvelopeModel) -> None:
    if envelopes.sources.bipolar:
        envelopes.bipolar.state.setdefault("form", np.array([Form.RAW], np.int64))
    for extractor in envelopes.garments.values():
        extractor.state.setdefault("donning", np.array([_NO_DONNING]))
    for network in envelopes.networks.values():
        if "importance" not in network.state:  # its muscles are then shown at the pairs that taught it
            sites = Pairs(network.emg_settings, network.garment).sites()
            network.state["importance"] = np.array([site.weights for site in sites.values()])


def _add_starting_model(hill: Hill) -> None:
    """Before format 5 the calibration started from the scaled model, and forces had no noise in their intervals."""
    state, subject = hill.state, hill.subject
    start = subject.plain_model()
    excitation = start.excitation
    if len(state.get("emg_gain", ())) == len(hill.signals):
        # Each signal had its gain before an MTU summed its signals. Now the MTU has the geometric mean after that.
        gains = state["emg_gain"]
        of_mtu = gains @ hill.drive.shares()
        own = subject.triceps_sharing() @ (hill.drive.matrix() * np.exp(gains[:, None] - of_mtu))
        excitation = replace(excitation, own=own, synergists=own)
    if SYNERGY_WEIGHTS in state:
        weights = np.zeros((len(state[SYNERGY_WEIGHTS]), len(hill.mtus)))
        excitation = replace(excitation, synergy_reader=state.pop("synergies"), synergy_weights=weights)
        if "covariance" in state:  # which left the synergies out
            state["covariance"] = np.pad(state["covariance"], (0, state[SYNERGY_WEIGHTS].size))
    hill.store("start.", replace(start, excitation=excitation).arrays())
    state["force_noise"] = state["mean_active_n"] = np.zeros(1)
