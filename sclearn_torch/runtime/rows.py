"""One process's rows of a cohort: their weights, folds and subsamples."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sclearn_torch.runtime.group import Group

# A sample of a larger share would save less than copying it costs.
_NEARLY_ALL = 0.8
# Keeps samples independent of folds, whose salts are small.
_SAMPLE_SALT = 7919
# Rows from which networks are tried: on a table of more than three columns, and on any.
_TABLE_ROWS, _ANY_ROWS = 1000, 5000


def _scramble(positions: NDArray[np.int64], seed: int) -> NDArray[np.float64]:
    """Uniform numbers that depend only on position and seed (the SplitMix64 hash of Steele, Lea and Flood, 2014)."""
    state = (positions.astype(np.uint64) + np.uint64(seed * 0x632BE59BD9B4E019 % 2**64)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state >> np.uint64(11)) / 2.0**53


@dataclass(frozen=True)
class Rows:
    """Rows ``start`` to ``start + len(weight)`` of ``total``; the weights average one over all of them.

    Folds and subsamples are hashed from a row's position in the whole cohort, so they do not depend on how the
    rows are shared among processes.
    """

    weight: Tensor
    group: Group
    seed: int
    start: int
    total: int

    @classmethod
    def of(cls, weight: Tensor, group: Group, seed: int) -> Rows:
        counts = group.gather(len(weight))
        total = sum(counts)
        return cls(weight * (total / group.sum(weight.sum())), group, seed, sum(counts[: group.rank]), total)

    def __len__(self) -> int:
        return len(self.weight)

    @cached_property
    def efficiency(self) -> float:
        """Kish's effective sample size over the actual one. Unequal weights carry that much less evidence."""
        return 1 / float(self.mean(self.weight))

    def take(self, index: Tensor | slice) -> Rows:
        if isinstance(index, slice) and index == slice(None):
            return self
        return Rows.of(self.weight[index], self.group, self.seed)

    def reordered(self, order: Tensor) -> Rows:
        """The same rows in another order, in which their folds and samples are no longer the same."""
        return replace(self, weight=self.weight[order])

    def single(self, device: torch.device) -> Rows:
        """The same rows in float32 on ``device``."""
        return replace(self, weight=self.weight.float().to(device))

    def mean(self, values: Tensor) -> Tensor:
        """Weighted mean over the first axis."""
        return self.group.sum(self.weight.to(values.dtype) @ values) / self.total

    def folds(self, n_folds: int, salt: int = 0) -> Tensor:
        """Balanced folds: each run of ``n_folds`` rows holds every fold once, from a random start."""
        positions = np.arange(self.start, self.start + len(self))
        shift = (_scramble(positions // n_folds, self.seed + salt + 1) * n_folds).astype(np.int64)
        return torch.from_numpy((positions + shift) % n_folds).to(self.weight.device)

    def sample(self, floor: int, growth: float, always: Tensor | None = None) -> Tensor | slice:
        """About ``max(floor, growth * sqrt(total))`` rows, and those marked ``always``.

        The size grows without bound, so what is estimated on the sample stays consistent.
        """
        size = max(floor, growth * math.sqrt(self.total))
        if size >= _NEARLY_ALL * self.total:
            return slice(None)
        draws = _scramble(np.arange(self.start, self.start + len(self)), self.seed + _SAMPLE_SALT)
        chosen = torch.from_numpy(draws < size / self.total).to(self.weight.device)
        return (chosen if always is None else chosen | always).nonzero()[:, 0]


def is_large(x: Tensor, rows: Rows) -> bool:
    """Whether there is enough to learn for a network. Below this, fixed smooth terms do as well in less time."""
    return rows.total >= (_TABLE_ROWS if x.shape[1] > 3 else _ANY_ROWS)
