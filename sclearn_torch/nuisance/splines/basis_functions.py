"""The splines' basis functions: products of ramps,

ramp(x) = clip((x - low) / (high - low), 0, 1) - centre.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Ramp(NamedTuple):
    """A narrow ramp is a tree's split, one that ends at an extreme is a hinge, and one between both is a line."""

    column: int
    low: float
    high: float
    centre: float


# A basis function. The empty product is the constant.
Product = tuple[Ramp, ...]


class _Factor(NamedTuple):
    """A ramp as a line with a floor and a ceiling."""

    column: int
    slope: float
    intercept: float
    floor: float
    ceiling: float

    @classmethod
    def of(cls, product: Product, position: int) -> _Factor:
        """Beyond the product's length, the constant one."""
        if position >= len(product):
            return cls(column=0, slope=0.0, intercept=1.0, floor=1.0, ceiling=1.0)
        ramp = product[position]
        slope = 1 / (ramp.high - ramp.low)
        return cls(ramp.column, slope, -ramp.low * slope - ramp.centre, -ramp.centre, 1 - ramp.centre)


class _Factors:
    """The factor at one ``position`` in every product, from the ``first`` product that is so long."""

    def __init__(self, products: list[Product], position: int, like: Tensor) -> None:
        self.first = next(j for j, product in enumerate(products) if len(product) > position) if position else 0
        factors = [_Factor.of(product, position) for product in products[self.first :]]
        self.columns = torch.tensor([factor.column for factor in factors], device=like.device)
        numbers = like.new_tensor([factor[1:] for factor in factors]).T.contiguous()
        self.slope, self.intercept, self.floor, self.ceiling = numbers[..., None]

    def __call__(self, covariates: Tensor) -> Tensor:
        lines = covariates.index_select(0, self.columns).mul_(self.slope).add_(self.intercept)
        return lines.clamp_min_(self.floor).clamp_max_(self.ceiling)


class BasisFunctions:
    """Evaluates a list of products together. It is quickest with the longer ones last."""

    def __init__(self, products: list[Product], like: Tensor) -> None:
        longest = max([1, *map(len, products)])
        self._factors = [_Factors(products, position, like) for position in range(longest)]

    def __call__(self, covariates: Tensor) -> Tensor:
        """From (covariates, rows) to (products, rows)."""
        values = self._factors[0](covariates)
        for factors in self._factors[1:]:
            values[factors.first :] *= factors(covariates)
        return values
