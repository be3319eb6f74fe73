"""The network's units: products of ramps in single covariates."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Ramp(NamedTuple):
    """Rises by one as a covariate goes from ``low`` to ``high``, starting from minus ``centre``.

    A narrow ramp is a tree's split, one that ends at an extreme is a hinge, and one between both extremes is a line.
    """

    column: int
    low: float
    high: float
    centre: float


# The empty product is the constant.
Unit = tuple[Ramp, ...]


class Units:
    """Evaluates a list of units together. It is quickest with the longer products last."""

    def __init__(self, units: list[Unit], like: Tensor) -> None:
        self._layers = []
        for depth in range(max([1, *map(len, units)])):
            first = next(j for j, unit in enumerate(units) if len(unit) > depth) if depth else 0
            lines = [_line(unit[depth]) if len(unit) > depth else (0, 0.0, 1.0, 1.0, 1.0) for unit in units[first:]]
            columns = torch.tensor([line[0] for line in lines], device=like.device)
            self._layers.append(
                (first, columns, *like.new_tensor([line[1:] for line in lines]).T.contiguous()[..., None])
            )

    def __call__(self, covariates: Tensor) -> Tensor:
        """From (covariates, rows) to (units, rows)."""
        for depth, (first, columns, slope, intercept, floor, ceiling) in enumerate(self._layers):
            factor = covariates.index_select(0, columns).mul_(slope).add_(intercept)
            factor.clamp_min_(floor).clamp_max_(ceiling)
            if depth == 0:
                values = factor
            else:
                values[first:] *= factor
        return values


def _line(ramp: Ramp) -> tuple[int, float, float, float, float]:
    """The column, slope, intercept, floor and ceiling."""
    slope = 1 / (ramp.high - ramp.low)
    return ramp.column, slope, -ramp.low * slope - ramp.centre, -ramp.centre, 1 - ramp.centre
