"""A first-order linear recurrence, solved for all time steps at once."""

from typing import Any

import torch
from torch import Tensor


def recurrence(carry: Tensor, drive: Tensor) -> Tensor:
    """Solve x[k] = carry[k] x[k-1] + drive[k] along axis -2, with x[0] = drive[0]."""
    return _Recurrence.apply(*torch.broadcast_tensors(carry, drive))


def previous(values: Tensor) -> Tensor:
    """Return the values one step earlier along axis -2. The first step keeps its own value."""
    return torch.cat([values[..., :1, :], values[..., :-1, :]], dim=-2)


def _scan(carry: Tensor, drive: Tensor) -> Tensor:
    """Solve the recurrence by recursive doubling: log2(time) tensor operations in place of a loop over time."""
    carry, state = carry.clone(), drive.clone()
    reach = 1
    while reach < state.shape[-2]:
        state[..., reach:, :] += carry[..., reach:, :] * state[..., :-reach, :]
        carry[..., reach:, :] = carry[..., reach:, :] * carry[..., :-reach, :]
        reach *= 2
    return state


class _Recurrence(torch.autograd.Function):
    """The recurrence as a torch function. Its adjoint is itself backwards in time, so it keeps no inner value."""

    @staticmethod
    def forward(ctx: Any, carry: Tensor, drive: Tensor) -> Tensor:
        state = _scan(carry, drive)
        ctx.save_for_backward(carry, state)
        return state

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        carry, state = ctx.saved_tensors
        adjoint = _scan(carry.roll(-1, -2).flip(-2), gradient.flip(-2)).flip(-2)
        by_carry = adjoint * previous(state)
        by_carry[..., 0, :] = 0
        return by_carry, adjoint
