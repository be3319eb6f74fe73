"""Batches of rows that several processes share, and starting values on which all agree."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sclearn_torch.runtime.devices import CPU
from sclearn_torch.runtime.group import Group


class Sampler:
    """Draws this process's rows with chances in proportion to ``weight``, which then need no weights in the loss.

    ``share`` is this process's part of all the weight, by which its gradient counts.
    """

    def __init__(self, weight: Tensor, group: Group, seed: int) -> None:
        self._cumulative = weight.to(CPU).double().cumsum(dim=0)
        self._device = weight.device
        self._generator = torch.Generator(CPU).manual_seed(seed + group.rank)
        self._total = float(self._cumulative[-1]) if len(weight) else 0.0
        self.share = self._total / max(group.add(self._total)[0], torch.finfo(torch.float64).tiny)

    def draw(self, size: int) -> Tensor:
        """Row numbers, one from each of ``size`` equal slices of the weight: a stratified batch is less noisy.

        Where this process has no weight its ``share`` is zero, and they are all the first row.
        """
        within = torch.rand(size, generator=self._generator, dtype=torch.float64, device=CPU)
        points = (torch.arange(size, device=CPU) + within) * (self._total / size)
        points.clamp_(max=math.nextafter(self._total, 0))
        return torch.searchsorted(self._cumulative, points, right=self._total > 0).to(self._device)


def normal(*shape: int, generator: torch.Generator, like: Tensor) -> Tensor:
    """Starting values that are the same on every device, and leave the global generator alone."""
    return torch.randn(*shape, generator=generator, device=CPU, dtype=torch.float32).to(like.device)
