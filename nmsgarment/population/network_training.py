"""Training the shared network across people, through each one's Hill model. docs/torque.md gives its equation.

It trains on the movements that a third of the people made, by models/network.toml. Each batch runs several people's
muscles in one call of the Hill layer.

- The network is shared, and so are each group's strength, lengths, strains and timing.
- Each person's gains, delays and working ranges learn from their calibrate trials alone, so that the network must
  explain what changes from there. Some windows leave them out, as a study with no plates does.
- A random factor scales all EMG, and a power of it the torque. Walks all carry about the same load, and by themselves
  would teach the muscles to saturate.
- Noise on the EMG and the angles, and missing groups, stand for other labs' electrodes and markers.
- The error of the ankle's peak counts apart, since strides differ most there.
- Three findings on physiology, and a tie to the size of `hill`'s excitations, keep one muscle from taking another's
  load.
"""

from collections.abc import Mapping, Sequence

import torch
from pydantic import NonNegativeFloat
from torch import Tensor, nn

from nmsgarment.calibration.prior import Prior
from nmsgarment.learning.seeds import seeded
from nmsgarment.learning.training import Task, Training, train, weights_of
from nmsgarment.muscle.contraction import MuscleStates
from nmsgarment.muscle.layer import HillLayer, joint_torque
from nmsgarment.muscle.parameters import PARAMETERS, Muscle
from nmsgarment.population import network_windows, shared
from nmsgarment.population.network_windows import TaughtStudy
from nmsgarment.population.shared import SharedNetwork
from nmsgarment.population.trial_scores import RECTUS_IN_EARLY_STANCE, SOLEUS_IN_SWING, SOLEUS_LONGEST
from nmsgarment.runtime.threads import one_thread
from nmsgarment.subject import anatomy
from nmsgarment.subject.network import GROUPS, ExcitationNetwork

Windows = Mapping[str, Tensor]  # the fields of `network_windows.windows`
_SCALES_NM_KG = torch.tensor([0.45, 0.25])  # about the SD of the ankle's and the knee's torque in walking
_TYPICAL_MISFIT = 0.1  # a window whose squared error is far above this has a fault, and counts for less
_STEPS_PER_WINDOW = 30  # with more, a few people's strides would be learned by heart
_PUSH_OFF_NM_KG = 0.8  # a window with less plantar flexion does not hold the ankle's peak


class SharedTraining(Training):
    """models/network.toml."""

    method = "network"
    muscle_rate: NonNegativeFloat
    effort_sd: NonNegativeFloat
    effort_powers: tuple[float, float]
    gain_noise: NonNegativeFloat
    feature_noise: NonNegativeFloat
    angle_noise: NonNegativeFloat
    missing_share: NonNegativeFloat
    unfitted_share: NonNegativeFloat
    weights: dict[str, NonNegativeFloat]


def fit(people: Sequence[Sequence[TaughtStudy]], prior: Prior, seed: int) -> SharedNetwork | None:
    """Train the network on these people's studies. Return None if they have no movement in common."""
    settings = SharedTraining.model_validate({})
    centres = network_windows.common_movements(people)
    windows = network_windows.windows(people, centres, prior) if len(centres) else {}
    if not windows:
        return None
    steps = min(settings.fewest_steps, _STEPS_PER_WINDOW * len(windows["study"]))
    settings = settings.model_copy(update={"fewest_steps": steps})
    with seeded(seed), one_thread():
        everyone = _Everyone(windows, settings)
        task = Task(
            "Training across people",
            len(windows["study"]),
            lambda items: everyone.loss({name: field[items] for name, field in windows.items()}),
            rates={"muscles": settings.muscle_rate, "persons": settings.muscle_rate},
        )
        train(everyone, task, settings)
    moved = dict(zip(shared.MUSCLE_SDS, everyone.shared_offsets().detach().numpy(), strict=True))
    offsets = {name: row + moved.get(name, 0) for name, row in prior.offsets.items()}
    return SharedNetwork(weights_of(everyone.network), Prior(offsets, prior.widths), centres)


class _Everyone(nn.Module):
    """All that is trained: the network, the offsets of its muscles, and how each study's person differs from those."""

    def __init__(self, windows: Windows, settings: SharedTraining) -> None:
        super().__init__()
        self._settings = settings
        self.network = ExcitationNetwork()
        # Both are in units of their prior's SD.
        self.muscles = nn.Parameter(torch.zeros(len(shared.MUSCLE_SDS), len(anatomy.groups()), dtype=torch.float64))
        studies, unknowns = int(windows["study"].max()) + 1, windows["personal"].shape[1]
        self.persons = nn.Parameter(torch.zeros(studies, unknowns, dtype=torch.float64))
        # Each window brings its own muscles, so these only hold their places.
        values = windows["values"][0, :-1].T.tolist()
        muscles = [Muscle(name=str(n), **dict(zip(PARAMETERS, row, strict=True))) for n, row in enumerate(values)]
        self.layer = HillLayer(muscles).requires_grad_(False)

    def shared_offsets(self) -> Tensor:
        """Return the offsets (parameter, group) of the network's muscles from the prior's."""
        return self.muscles * self.muscles.new_tensor(list(shared.MUSCLE_SDS.values()))[:, None]

    def loss(self, batch: Windows) -> Tensor:
        """Run a disturbed batch through the network and everyone's muscles, and add up the terms of the loss."""
        is_fitted = torch.rand(len(batch["study"]), 1) > self._settings.unfitted_share
        persons = self.persons[batch["study"]] * is_fitted
        # As in use, only a calibrate trial tells how a person differs. The network must explain what changes from it.
        persons = torch.where(batch["held_out"][:, None], persons.detach(), persons)
        offsets = torch.einsum("be,bepu->pbu", persons, batch["personal"])
        offsets = offsets + torch.einsum("e,bepu->pbu", self.shared_offsets().flatten(), batch["shared"])
        *of_muscles, log_gains = offsets
        *values, gains = batch["values"].unbind(1)
        # People's walks all carry about the same load, and by themselves would teach the muscles to saturate.
        effort = (self._settings.effort_sd * torch.randn(len(persons), 1, 1).clamp(-2, 2)).exp()
        batch = {
            **batch,
            "means": batch["means"] * effort[..., None],
            "plain": batch["plain"] * effort,
            "reference": batch["reference"] * effort ** torch.tensor(self._settings.effort_powers),
        }
        excitation = self._disturbed_excitation(batch, (gains * log_gains.exp()).float())
        states = self.layer.states(
            excitation,
            batch["lengths_m"],
            offsets=dict(zip(PARAMETERS, of_muscles, strict=True)),
            parameters=dict(zip(PARAMETERS, values, strict=True)),
        )
        known = batch["reference"].isfinite()
        errors = (joint_torque(states.force_n, batch["arms"]) - batch["reference"].nan_to_num()) / _SCALES_NM_KG
        softened = 2 * _TYPICAL_MISFIT * ((1 + _mean(errors**2, known) / _TYPICAL_MISFIT).sqrt() - 1)
        plain = batch["plain"] * log_gains.detach().exp()[:, None]
        terms = {
            "ankle_peak": _mean(errors[..., 0], _near_peak(batch)).square().mean(),
            "excitation_size": _size_misfit(excitation, plain, batch),
            "physiology": _physiology(states, batch).mean(),
            "shared_muscles": self.muscles.square().sum(),
            "personal_muscles": persons.square().sum(dim=1).mean(),
        }
        return softened.sum(dim=-1).mean() + sum(self._settings.weights[name] * term for name, term in terms.items())

    def _disturbed_excitation(self, batch: Windows, gains: Tensor) -> Tensor:
        """Run the network on the batch, with the disturbances of the settings."""
        settings, members = self._settings, batch["members"] * batch["heard"][..., None]
        of_groups = len(members), len(GROUPS), 1
        factors = (members @ (settings.gain_noise * torch.randn(of_groups))).exp()
        hidden = torch.rand(of_groups).mT < 2 * settings.missing_share * torch.rand(len(members), 1, 1)
        features = batch["features"] + settings.feature_noise * torch.randn_like(batch["features"])
        features[..., :3] += settings.angle_noise * torch.randn(len(members), 1, 3)
        return self.network(batch["means"] * factors[:, None], features, members, gains[:, None], hidden)


def _near_peak(batch: Windows) -> Tensor:
    """Weigh the frames (window, time) near the peak of plantar flexion. A window without a push-off has none."""
    push_nm_kg = (-batch["reference"][..., 0]).nan_to_num().clamp(min=0)
    peak_nm_kg = push_nm_kg.amax(dim=1, keepdim=True)
    return (push_nm_kg / peak_nm_kg.clamp(min=_PUSH_OFF_NM_KG)) ** 16 * (peak_nm_kg > _PUSH_OFF_NM_KG)


def _size_misfit(excitation: Tensor, plain: Tensor, batch: Windows) -> Tensor:
    """Return the mean squared log ratio of each muscle's RMS excitation to that of the `plain` Hill model.

    Torque alone would let the network move the load to whichever muscle of a joint fits it best.
    """
    counted = batch["reference"].isfinite().any(dim=-1, keepdim=True) * batch["heard"][:, None]
    ratio = (_mean(excitation**2, counted) + 1e-6) / (_mean(plain**2, counted) + 1e-6)
    return (ratio.log() / 2).square().sum() / batch["heard"].sum()


def _physiology(states: MuscleStates, batch: Windows) -> Tensor:
    """Add up, by window, the squared SDs by which a walk misses three findings that the prior is fitted to as well."""
    scored = batch["reference"].isfinite().any(dim=-1)
    force = states.force_n / batch["weight_n"][:, None, None]
    soleus, rectus = (batch["members"][:, None, :, GROUPS.index(name)] for name in ("soleus", "rect_fem"))
    fibre = (states.normalised_fibre_length * soleus).sum(dim=-1) / soleus.sum(dim=-1).clamp(min=1)
    shows_longest = batch["walking"] & _near_peak(batch).any(dim=1) & soleus.flatten(1).any(dim=1)
    findings = [
        (_mean((force * rectus).sum(dim=-1), batch["early_stance"] & scored), RECTUS_IN_EARLY_STANCE),
        (_mean((force * soleus).sum(dim=-1), batch["swing"] & scored), SOLEUS_IN_SWING),
        (torch.where(shows_longest, (fibre * scored).amax(dim=1), SOLEUS_LONGEST[0]), SOLEUS_LONGEST),
    ]
    return torch.stack([((found - mean) / sd) ** 2 for found, (mean, sd) in findings]).sum(dim=0)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    """Return the weighted mean over time, which is the second axis. It is 0 where nothing has weight."""
    return (values * weights).sum(dim=1) / weights.sum(dim=1).clamp(min=1e-9)
