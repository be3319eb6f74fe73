"""One tower as a cross-fitted regression."""

from __future__ import annotations

from functools import cached_property

from torch import Tensor

from sclearn_torch.nuisance.network.batches import Batches
from sclearn_torch.nuisance.network.grid import make_axes
from sclearn_torch.nuisance.network.tower import Tower, ranked_axes
from sclearn_torch.runtime.rows import Rows


class TowerRegression:
    """``tune`` grows the tower for one target, after which a target costs two passes over the rows."""

    form_in_words = "adaptive splines"

    def __init__(self, x: Tensor, arm: Tensor, n_arms: int, rows: Rows) -> None:
        self.x, self.arm, self.n_arms, self.rows = x, arm, n_arms, rows

    @cached_property
    def _batches(self) -> Batches:
        return Batches(self.x, self.arm, self.n_arms, self.rows, make_axes(self.x, self.rows))

    def _standardised(self, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        centre = self.rows.mean(target)
        spread = self.rows.mean((target - centre) ** 2).sqrt() + 1e-12
        return ((target - centre) / spread).float()[self._batches.order], centre, spread

    def tune(self, target: Tensor) -> None:
        batches, target = self._batches, self._standardised(target)[0]
        weight = batches.rows.weight.float()
        self._tower = Tower(ranked_axes(batches, target), "full", self.n_arms, self.rows.total)
        self._tower.fit(batches, target, weight, target * 0)
        self._factors = self._tower.fold_factors(batches, weight)
        self.covariates = sorted(self._tower.covariates(effect=True))

    def __call__(self, target: Tensor) -> Tensor:
        batches, (target, centre, spread) = self._batches, self._standardised(target)
        fitted = self._tower.cross_fit(batches, batches.rows.weight.float() * target, self._factors)
        return centre + spread * batches.unsorted(fitted).double()
