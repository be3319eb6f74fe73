"""Gradient descent on rows that several processes share."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from sclearn_torch.runtime.devices import CPU
from sclearn_torch.runtime.group import Group


class Sampler:
    """Draws this process's rows with chances in proportion to ``weight``, which then need no weights in the loss.

    ``share`` is this process's part of all the weight, by which its gradient counts.
    """

    def __init__(self, weight: Tensor, group: Group, seed: int) -> None:
        self._cumulative = weight.to(CPU).double().cumsum(dim=0)
        self._device, self._generator = weight.device, torch.Generator(CPU).manual_seed(seed + group.rank)
        self._total = float(self._cumulative[-1]) if len(weight) else 0.0
        self.share = self._total / max(group.add(self._total)[0], torch.finfo(torch.float64).tiny)

    def draw(self, n_batches: int, size: int) -> Tensor:
        """Row numbers, shape (batches, size); empty batches where there is no weight."""
        size = size if self._total else 0
        points = torch.rand(n_batches, size, generator=self._generator, dtype=torch.float64, device=CPU) * self._total
        return torch.searchsorted(self._cumulative, points, right=True).to(self._device)


def sum_gradients(module: nn.Module, group: Group) -> None:
    """Give every process the total gradient, in one message."""
    if group.distributed:
        gradients = [parameter.grad for parameter in module.parameters() if parameter.grad is not None]
        totals = group.sum(torch.cat([gradient.flatten() for gradient in gradients]))
        for gradient, total in zip(gradients, totals.split([each.numel() for each in gradients]), strict=True):
            gradient.copy_(total.view_as(gradient))


def normal(*shape: int, generator: torch.Generator, like: Tensor) -> Tensor:
    """Starting values that are the same on every device, and leave the global generator alone."""
    return torch.randn(*shape, generator=generator, device=CPU, dtype=torch.float32).to(like.device)
