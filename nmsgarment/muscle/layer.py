"""The Hill model as a torch module."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from nmsgarment.errors import InputError, suggest
from nmsgarment.muscle.activation import activate
from nmsgarment.muscle.contraction import Contraction, MuscleStates
from nmsgarment.muscle.curves import CURVES
from nmsgarment.muscle.kernels import autograd
from nmsgarment.muscle.parameters import PARAMETERS, Muscle, check_range

_IS_ADDED = torch.tensor([[name == "shape_factor"] for name in PARAMETERS])


class HillLayer(nn.Module):
    """Joint torque from excitations and muscle geometry, differentiable once in every input and parameter.

    The muscles start at rest, so give the layer about 0.2 s before the frames that matter.

    Parameters
    ----------
    muscles : sequence of Muscle
        At least one, in the order of the inputs' last axis.
    rate_hz : float, default 100
        Of the inputs. Delay, activation and velocity depend on it.
    tendon : {"elastic", "stiff"}, default "elastic"
        A stiff tendon keeps its slack length.
    curves : {"pull-only", "degroote2016", "zondag2021"}, default "pull-only"
        "degroote2016" are exactly OpenSim's, in which a slack tendon pushes.
    compiled : bool, default True
        Whether to run compiled kernels on the CPU. Otherwise, and on any other device, it runs plain torch.

    Attributes
    ----------
    offsets : torch.nn.ParameterDict
        The learnable parameters, by field of `Muscle`. They start at zero. Each is the logarithm of a factor on
        the given value, so one learning rate suits all and no length can turn negative. That of `shape_factor` is
        added.

    Raises
    ------
    InputError
        If there are no muscles, or an argument has another value.

    Examples
    --------
    >>> soleus = Muscle(
    ...     name="soleus", max_isometric_force_n=3500, optimal_fibre_length_m=0.05, tendon_slack_length_m=0.25
    ... )
    >>> HillLayer([soleus], rate_hz=100).muscles == (soleus,)
    True
    """

    nominal: Tensor

    def __init__(
        self,
        muscles: Sequence[Muscle],
        *,
        rate_hz: float = 100.0,
        tendon: str = "elastic",
        curves: str = "pull-only",
        compiled: bool = True,
    ) -> None:
        super().__init__()
        for name, given, valid in (
            ("tendon", tendon, ("elastic", "stiff")),
            ("curves", curves, tuple(CURVES)),
        ):
            if given not in valid:
                raise InputError(f"{name} cannot be '{given}'", suggest(given, valid))
        if not muscles or not rate_hz > 0:
            raise InputError("a HillLayer needs muscles and a positive rate_hz", "Give both.")
        self._given = tuple(muscles)
        self.rate_hz = rate_hz
        self.tendon = tendon
        self.curves = curves
        self.compiled = compiled
        nominal = [[getattr(muscle, name) for muscle in muscles] for name in PARAMETERS]
        self.register_buffer("nominal", torch.tensor(nominal, dtype=torch.float64))
        self.offsets = nn.ParameterDict({name: torch.zeros(len(muscles), dtype=torch.float64) for name in PARAMETERS})

    @property
    def muscles(self) -> tuple[Muscle, ...]:
        """The muscles with their present parameters."""
        values = dict(zip(PARAMETERS, self._values().tolist(), strict=True))
        return tuple(
            replace(muscle, **{name: values[name][index] for name in PARAMETERS})
            for index, muscle in enumerate(self._given)
        )

    def forward(
        self, excitation: Tensor, lengths: Tensor, moment_arms: Tensor, parameters: Mapping[str, Tensor] | None = None
    ) -> Tensor:
        """Compute the torque.

        Parameters
        ----------
        excitation : torch.Tensor
            (batch, time, muscle), from 0 to 1. There may be any number of batch axes.
        lengths : torch.Tensor
            Of the muscle-tendon units in metres, (batch, time, muscle).
        moment_arms : torch.Tensor
            In metres, (batch, time, muscle, joint).
        parameters : dict of str to torch.Tensor, optional
            By field of `Muscle`, values (batch, muscle) that stand in for those of the layer's muscles, so that
            several people share one call. The layer's `offsets` apply on top of them.

        Returns
        -------
        torch.Tensor
            In N·m, (batch, time, joint), in the dtype of `excitation`.

        Raises
        ------
        InputError
            If the shapes do not fit, or an input is not finite.
        SolverError
            If fibres and tendons reach no equilibrium.

        Examples
        --------
        >>> soleus = Muscle(
        ...     name="soleus", max_isometric_force_n=3500, optimal_fibre_length_m=0.05, tendon_slack_length_m=0.25
        ... )
        >>> excitation, lengths = torch.full((1, 50, 1), 0.3), torch.full((1, 50, 1), 0.3)
        >>> HillLayer([soleus])(excitation, lengths, torch.full((1, 50, 1, 2), -0.05)).shape
        torch.Size([1, 50, 2])
        """
        if moment_arms.ndim < 3 or moment_arms.shape[-3:-1] != excitation.shape[-2:]:
            raise InputError(
                f"moment_arms has shape {tuple(moment_arms.shape)} and excitation {tuple(excitation.shape)}",
                "Give (batch, time, muscle, joint) and (batch, time, muscle).",
            )
        torque = joint_torque(self.states(excitation, lengths, parameters=parameters).force_n, moment_arms)
        return torque.to(excitation.dtype) if excitation.is_floating_point() else torque

    def states(
        self,
        excitation: Tensor,
        lengths: Tensor,
        *,
        offsets: Mapping[str, Tensor] | None = None,
        activated: bool = False,
        parameters: Mapping[str, Tensor] | None = None,
    ) -> MuscleStates:
        """Compute each muscle's state.

        Parameters
        ----------
        excitation : torch.Tensor
            (batch, time, muscle), from 0 to 1. There may be any number of batch axes.
        lengths : torch.Tensor
            Of the muscle-tendon units in metres, (batch, time, muscle).
        offsets : dict of str to torch.Tensor, optional
            These stand in for the layer's own, which lets a caller tie or bound parameters. Each is (muscle), or
            (batch, muscle) to give each item its own.
        activated : bool, default False
            Whether `excitation` is the activation itself.
        parameters : dict of str to torch.Tensor, optional
            As for `forward`.

        Returns
        -------
        MuscleStates
            With `activation`, `normalised_fibre_length`, `force_n` and `passive_force_n`, each (batch, time,
            muscle).

        Raises
        ------
        InputError
            If the shapes do not fit, or an input is not finite.
        SolverError
            If fibres and tendons reach no equilibrium.

        Examples
        --------
        >>> soleus = Muscle(
        ...     name="soleus", max_isometric_force_n=3500, optimal_fibre_length_m=0.05, tendon_slack_length_m=0.25
        ... )
        >>> excitation, lengths = torch.full((1, 50, 1), 0.3), torch.full((1, 50, 1), 0.3)
        >>> HillLayer([soleus]).states(excitation, lengths).force_n.shape
        torch.Size([1, 50, 1])
        """
        for name, given in (("excitation", excitation), ("lengths", lengths)):
            if given.ndim < 2 or given.shape[-2:] != (excitation.shape[-2], len(self._given)) or not given.numel():
                raise InputError(
                    f"{name} has shape {tuple(given.shape)}",
                    f"Give (batch, time, {len(self._given)} muscles).",
                )
            if not _finite(given.detach()):
                raise InputError(f"{name} holds NaN or infinity", "Pass each unbroken interval on its own.")
        excitation, lengths = torch.broadcast_tensors(excitation.to(self.nominal), lengths.to(self.nominal))
        batch = excitation.shape[:-2]
        stacked = self._values(offsets, parameters, batch)
        if stacked.ndim == 2:
            return self._simulated(excitation, lengths, stacked, activated=activated)
        # Muscles do not depend on each other, so the items' muscles can stand side by side as those of one leg.
        side_by_side = [signal.movedim(-2, 0).flatten(1) for signal in (excitation, lengths)]
        states = self._simulated(side_by_side[0], side_by_side[1], stacked.flatten(1), activated=activated)
        return MuscleStates(*(state.unflatten(1, (*batch, -1)).movedim(0, -2) for state in vars(states).values()))

    def _simulated(self, excitation: Tensor, lengths: Tensor, stacked: Tensor, *, activated: bool) -> MuscleStates:
        """Run muscles whose parameters are `stacked` as (parameter, muscle)."""
        curves = CURVES[self.curves]
        step_s = 1 / self.rate_hz
        if self.compiled and self.nominal.is_cpu and self.nominal.dtype == torch.float64:
            elastic = self.tendon == "elastic"
            return autograd.states(excitation, lengths, stacked, curves, step_s, elastic=elastic, activated=activated)
        values = dict(zip(PARAMETERS, stacked, strict=True))
        activation = excitation if activated else activate(excitation, values, step_s)
        contraction = Contraction(activation, lengths, values, curves, step_s)
        return contraction.elastic() if self.tendon == "elastic" else contraction.stiff()

    def _values(
        self,
        offsets: Mapping[str, Tensor] | None = None,
        parameters: Mapping[str, Tensor] | None = None,
        batch: Sequence[int] = (),
    ) -> Tensor:
        """Return the parameters with their offsets applied, in the order of `PARAMETERS`.

        They are (parameter, muscle), or (parameter, *batch, muscle) if any differs between the batch's items.
        """
        nominal = self.nominal
        if parameters:
            _check_values(parameters)
            nominal = self._stacked(dict(zip(PARAMETERS, nominal, strict=True)) | dict(parameters), batch)
        moved = self._stacked({**self.offsets, **(offsets or {})}, batch)
        return torch.where(_IS_ADDED.to(moved.device), nominal + moved, nominal * moved.exp()).movedim(-2, 0)

    def _stacked(self, given: Mapping[str, Tensor], batch: Sequence[int]) -> Tensor:
        """Stack one tensor for each parameter as (..., parameter, muscle). Refuse shapes that do not fit the batch."""
        tensors = [given[name].to(self.nominal) for name in PARAMETERS]
        shape = (*batch, len(self._given)) if any(tensor.ndim > 1 for tensor in tensors) else (len(self._given),)
        try:
            return torch.stack([tensor.expand(shape) for tensor in tensors], dim=-2)
        except RuntimeError:
            shapes = sorted({tuple(tensor.shape) for tensor in tensors})
            raise InputError(f"the parameters have the shapes {shapes}", f"Give {shape} for these inputs.") from None


def _check_values(parameters: Mapping[str, Tensor]) -> None:
    """Refuse a name that is no field of `Muscle`, and a value that a `Muscle` would refuse."""
    for name, values in parameters.items():
        if name not in PARAMETERS:
            raise InputError(f"a muscle has no parameter '{name}'", suggest(name, PARAMETERS))
        for extreme in values.detach().aminmax():
            check_range(name, float(extreme), "`parameters`")


def _finite(values: Tensor) -> bool:
    if values.is_cpu and values.dtype == torch.float64:
        return bool(np.isfinite(values.numpy()).all())  # quicker than torch
    return bool(values.isfinite().all())


def joint_torque(force_n: Tensor, moment_arms_m: Tensor) -> Tensor:
    """Return the torque (..., joint) of forces (..., muscle) on moment arms (..., muscle, joint)."""
    if force_n.is_cpu and force_n.dtype == torch.float64 and force_n.shape == moment_arms_m.shape[:-1]:
        return autograd.Torque.apply(force_n, moment_arms_m.double())
    return (force_n.unsqueeze(-1) * moment_arms_m).sum(dim=-2)
