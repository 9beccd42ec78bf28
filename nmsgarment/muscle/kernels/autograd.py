"""The compiled kernels as torch functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nmsgarment.muscle.contraction import MuscleStates, no_equilibrium
from nmsgarment.muscle.curves import Curves
from nmsgarment.muscle.kernels import loops
from nmsgarment.muscle.parameters import PARAMETERS
from nmsgarment.runtime.threads import share_out


def constants_of(values: np.ndarray, curves: Curves, step_s: float) -> np.ndarray:
    """Turn the muscles' parameters, (parameter, ...), into the kernels' constants, (..., constant).

    Those of activation come first, then those of contraction. loops.py names them.
    """
    given = dict(zip(PARAMETERS, values, strict=True))
    optimal_m, slack_m = given["optimal_fibre_length_m"], given["tendon_slack_length_m"]
    columns = [given["delay_s"] / step_s]
    for time_constant in ("fast_time_constant_s", "slow_time_constant_s"):
        steps = given[time_constant] / step_s
        lost = -np.expm1(-1 / steps)  # the share of its value that the lag loses in a step
        columns += [1 - lost, 1 - steps * lost, (steps + 1) * lost - 1]
    columns += [given["shape_factor"], 1 / optimal_m, slack_m, optimal_m / slack_m, np.sin(given["pennation_rad"])]
    columns += [1 / (step_s * given["max_velocity_per_s"]), given["damping"], *curves.constants(given)]
    return np.stack([*columns, given["optimum_shift"], given["max_isometric_force_n"]], axis=-1)


def states(
    drive: Tensor, length_m: Tensor, values: Tensor, curves: Curves, step_s: float, *, elastic: bool, activated: bool
) -> MuscleStates:
    """Return the muscles' states as tensors that torch can differentiate.

    `values` is (parameter, muscle). `drive` is the excitation, or the activation itself if `activated`.
    """
    return MuscleStates(*_States.apply(drive, length_m, values, curves, step_s, elastic, activated))


def split(constants: np.ndarray) -> list[np.ndarray]:
    """Split the result of `constants_of` into the constants of activation and those of contraction."""
    return [constants[..., : loops.SHAPE + 1].copy(), constants[..., loops.SHAPE + 1 :].copy()]


def solve(
    activation: np.ndarray,
    length_m: np.ndarray,
    constants: np.ndarray,
    curves: Curves,
    *,
    elastic: bool,
    in_torch: bool = False,
) -> np.ndarray:
    """Return the reach, fibre length, force, passive force, and 1 where there is no equilibrium, stacked.

    The signals are (batch, time, muscle), and `constants` are those of contraction. `in_torch` is as for `run`.
    """
    out = np.empty((5, *activation.shape))
    model = constants, curves.tables, curves.rules, elastic
    run(loops.contract, activation, length_m, *model, 0, out, in_torch=in_torch)
    return out


def run(kernel: Callable[..., None], signal: np.ndarray, *others: Any, in_torch: bool = False) -> None:
    """Call a kernel on all of `signal` (batch, time, muscle), with the work shared among threads.

    `others` are the kernel's further arguments. With `in_torch`, the threads are torch's own.
    """
    arguments = (signal, *others)
    arrays = (array for array in arguments if isinstance(array, np.ndarray))
    assert all(array.flags.c_contiguous and array.dtype == float for array in arrays)  # the kernels check nothing
    items, frames, muscles = signal.shape
    share_out(lambda start, stop: kernel(start, stop, *arguments), items * muscles, frames, in_torch=in_torch)


class _States(torch.autograd.Function):
    """The whole model as one node of torch's graph. In torch, its few small sums would outlast the kernels."""

    @staticmethod
    def forward(ctx: Any, drive: Tensor, length_m: Tensor, values: Tensor, *model: Any) -> Any:
        curves, step_s, elastic, activated = model
        ctx.model = model
        ctx.values = values.detach().numpy().copy()
        of_activation, of_contraction = split(constants_of(ctx.values, curves, step_s))
        ctx.constants = of_activation, of_contraction
        ctx.drive, ctx.lengths_m = _batched(drive), _batched(length_m)
        ctx.lags = np.empty((3, *ctx.drive.shape))
        if activated:
            ctx.lags[loops.ACTIVATION] = ctx.drive
        else:
            run(loops.activate, ctx.drive, of_activation, 0, ctx.lags, in_torch=True)
        activation = ctx.lags[loops.ACTIVATION]
        ctx.reach, *arrays, failed = solve(
            activation, ctx.lengths_m, of_contraction, curves, elastic=elastic, in_torch=True
        )
        if failed.any():
            raise no_equilibrium()
        outputs = tuple(torch.from_numpy(array.reshape(drive.shape)) for array in (activation, *arrays))
        ctx.save_for_backward(drive, length_m, outputs[0])  # so that torch notices if they are changed
        ctx.set_materialize_grads(False)
        return outputs

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_activation: Tensor | None, *gradients: Tensor | None) -> Any:
        curves, step_s, elastic, activated = ctx.model
        of_activation, of_contraction = ctx.constants
        batched_shape = ctx.drive.shape
        by_outputs = [np.zeros(batched_shape) if gradient is None else _batched(gradient) for gradient in gradients]
        by_signals = np.empty((2, *batched_shape))
        by_of_activation = np.zeros((len(ctx.drive), *of_activation.shape))
        by_of_contraction = np.zeros((len(ctx.drive), *of_contraction.shape))

        signals = ctx.lags[loops.ACTIVATION], ctx.lengths_m
        solved = *signals, of_contraction, curves.tables, curves.rules, elastic, ctx.reach
        run(loops.contract_adjoint, *solved, *by_outputs, by_signals, by_of_contraction, in_torch=True)
        by_drive, by_length = by_signals
        if by_activation is not None:
            by_drive += _batched(by_activation)
        if not activated:
            by_excitation = np.zeros(batched_shape)
            lagged = ctx.drive, of_activation, ctx.lags
            run(loops.activate_adjoint, *lagged, by_drive, by_excitation, by_of_activation, in_torch=True)
            by_drive = by_excitation

        by_constants = np.concatenate([by_of_activation, by_of_contraction], axis=-1).sum(axis=0)
        by_values = (_slopes_of_constants(ctx.values, curves, step_s) * by_constants).sum(axis=-1)
        shape = ctx.saved_tensors[0].shape
        by_tensors = by_drive.reshape(shape), by_length.reshape(shape), by_values
        by_model = [None] * len(ctx.model)
        return *map(torch.from_numpy, by_tensors), *by_model


def _slopes_of_constants(values: np.ndarray, curves: Curves, step_s: float) -> np.ndarray:
    """Return the constants' exact slopes in the parameters, (parameter, muscle, constant), by a complex step."""
    stepped = values[:, None] + 1e-30j * np.eye(len(values))[..., None]
    return constants_of(stepped, curves, step_s).imag * 1e30


class Torque(torch.autograd.Function):
    """The sum over the muscles of force times moment arm, as a compiled torch function."""

    @staticmethod
    def forward(ctx: Any, force_n: Tensor, arms_m: Tensor) -> Tensor:
        """Return the torque (..., joint) of forces (..., muscle) on moment arms (..., muscle, joint)."""
        ctx.save_for_backward(force_n, arms_m)
        out = np.empty((*force_n.shape[:-1], arms_m.shape[-1]))
        arms = _batched(arms_m)
        loops.torque(_batched(force_n).reshape(arms.shape[:2]), arms, out.reshape(len(arms), -1))
        return torch.from_numpy(out)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Any:
        """Return the loss's slopes in the forces and, if they are wanted, in the moment arms."""
        force_n, arms_m = ctx.saved_tensors
        by_force = sum(arms_m[..., joint] * gradient[..., joint, None] for joint in range(arms_m.shape[-1]))
        by_arms = force_n.unsqueeze(-1) * gradient.unsqueeze(-2) if ctx.needs_input_grad[1] else None
        return by_force, by_arms


def _batched(signal: Tensor) -> np.ndarray:
    """Return the tensor as a C-contiguous array with exactly one axis before its last two."""
    return np.ascontiguousarray(signal.detach().numpy()).reshape(-1, *signal.shape[-2:])
