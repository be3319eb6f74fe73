"""Fit a law with a tower for each index, by iteratively reweighted least squares on one index at a time.

References
----------
Rigby and Stasinopoulos (2005). Generalized additive models for location, scale and shape. JRSS C 54, 507-554.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from sclearn_torch.nuisance.laws import Law, Observed
from sclearn_torch.nuisance.model import FittedLaw, Likelihood
from sclearn_torch.nuisance.network.batches import Batches
from sclearn_torch.nuisance.network.grid import Axis
from sclearn_torch.nuisance.network.perceptron import stacked_with_perceptron
from sclearn_torch.nuisance.network.tower import Tower, ranked_axes
from sclearn_torch.nuisance.newton import WEAK_PRECISION, maximise
from sclearn_torch.runtime.devices import blocks, host
from sclearn_torch.runtime.rows import Rows

# No row asks an index to move by more than this in one step. Its weight is raised instead, which keeps the optimum.
_LONGEST_STEP = 4.0
# Sweeps through the indices end once one gains less log-likelihood per row than this.
_SWEEP_GAIN, _MOST_SWEEPS = 0.02, 3
# The law's own parameters are few, so a sample serves, and a gain of one in log-likelihood is close enough.
_CALIBRATION_ROWS, _CALIBRATION_GAIN = (20_000, 50), 1.0
# A propensity has an index for every arm but one. Beyond so many, a perceptron for each would take too long.
_MOST_PERCEPTRONS = 3
# Numbers per row that a law's derivatives take, for the size of a block.
_LAW_WIDTH = 16


class _Calibration:
    """Stands in for ``Regressors``: a shift of each index, then a stretch of the first, from the present ``eta``."""

    def __init__(self, eta: Tensor) -> None:
        self.eta, self.count = eta, eta.shape[1] + 1

    def indices(self, theta: Tensor) -> Tensor:
        eta = self.eta + theta[:-1]
        eta[:, 0] += theta[-1] * self.eta[:, 0]
        return eta

    def totals(self, values: Tensor) -> Tensor:
        return torch.cat([values.sum(dim=0), (self.eta[:, 0] @ values[:, 0])[None]])

    def channel_totals(self, channel: int, values: Tensor) -> Tensor:
        totals = values.new_zeros(self.count, values.shape[1])
        totals[channel] = values.sum(dim=0)
        if channel == 0:
            totals[-1] = self.eta[:, 0] @ values
        return totals

    def information(self, weights: dict[tuple[int, int], Tensor]) -> Tensor:
        matrix = self.eta.new_zeros(self.count, self.count)
        for (j, k), weight in weights.items():
            matrix[j, k] = matrix[k, j] = weight.sum()
            if j == 0:
                matrix[-1, k] = matrix[k, -1] = weight @ self.eta[:, 0]
        matrix[-1, -1] = weights[0, 0] @ self.eta[:, 0] ** 2
        return matrix


class LawNetwork:
    """The towers of one law. ``data`` and ``signal`` are for all rows; each method takes the batches to work on."""

    def __init__(self, law: Law, data: Observed, signal: Tensor, rows: Rows) -> None:
        self.law, self.data, self.signal, self.shared = law, data, signal, law.start(data, rows)
        self.towers: list[Tower] = []

    def learn(self, batches: Batches) -> None:
        """Grow new towers. Those of an earlier call, on fewer rows, only say where the first step starts."""
        data, eta = self.data.take(batches.order), self._indices(batches)
        axes: list[Axis] = ranked_axes(batches, self.signal[batches.order].float())
        sweeps = 1 if self.towers else _MOST_SWEEPS
        self.towers = [Tower(axes, reach, batches.n_arms, batches.rows.total) for reach in self.law.reach]
        before = -torch.inf
        for sweep in range(sweeps):
            for channel, tower in enumerate(self.towers):
                # Until the first index is close, the others would only model its errors.
                if channel and sweep == 0 < sweeps - 1 and self.law.reach[channel] != "full":
                    continue
                target, weight = self._working(batches, data, eta, channel)
                eta[:, channel] = tower.fit(batches, target, weight, eta[:, channel].float())
                if channel == 0 and (sweeps > 1 or len(self.towers) == 1):
                    now = self._calibrate(batches, data, eta)
            if sweeps == 1 or (sweep and now - before < _SWEEP_GAIN):
                break
            before = now

    def finish(self, batches: Batches, *, with_perceptron: bool = False) -> FittedLaw:
        """One more step for each index, cross-fitted. The result is for the rows of ``batches``, in their order."""
        data = self.data.take(batches.order)
        eta = self._indices(batches)
        held_out = eta.new_empty(len(batches), batches.n_arms, len(self.towers))
        form = "adaptive splines"
        covariates = self._deciding()
        for channel, tower in enumerate(self.towers):
            target, weight = self._working(batches, data, eta, channel)
            values = tower.cross_fit(batches, weight * target, tower.fold_factors(batches, weight))
            if with_perceptron and self.law.reach[channel] == "full" and len(self.towers) <= _MOST_PERCEPTRONS:
                stacked = stacked_with_perceptron(batches, values, target, weight)
                values = stacked.values
                if stacked.uses_perceptron:
                    form = "adaptive splines and a perceptron"
                if stacked.effect_share > 0:
                    covariates = list(range(len(batches.x)))
            held_out[:, :, channel] = values
            eta[:, channel] = batches.own(values)
        self.law.adapt(eta, data, batches.rows)
        self.law.calibrate(eta, data, batches.rows)
        return FittedLaw(self.law, nn.Identity(), held_out, self.shared, f"{form}, cross-fitted", covariates)

    @property
    def curved(self) -> list[int]:
        """The covariates that matter other than as a line."""
        return sorted(set().union(*(tower.covariates(curved=True) for tower in self.towers)))

    @property
    def mattering(self) -> list[int]:
        return sorted(set().union(*(tower.covariates() for tower in self.towers)))

    def _deciding(self) -> list[int]:
        """The covariates on which the better arm depends. Where arms differ in spread, so does the level's."""
        first, *others = self.towers
        spread_differs = any(tower.differs for tower in others)
        return sorted(first.covariates(effect=not spread_differs).union(*(t.covariates(effect=True) for t in others)))

    def _indices(self, batches: Batches) -> Tensor:
        if not self.towers:
            return batches.rows.weight.new_zeros(len(batches), len(self.law.reach))
        return torch.stack([tower.predict(batches) for tower in self.towers], dim=1).double()

    def _working(self, batches: Batches, data: Observed, eta: Tensor, channel: int) -> tuple[Tensor, Tensor]:
        """The working response and weight of one index, in float32."""
        target, weight = (batches.x.new_empty(len(batches)) for _ in range(2))
        for block in blocks(len(batches), _LAW_WIDTH, eta.device):
            own = batches.rows.weight[block]
            slopes = self.law.slopes(eta[block], self.shared, data.take(block), own)
            gradient = slopes.gradient[:, channel]
            bend = torch.maximum(slopes.weights[channel, channel], gradient.abs() / _LONGEST_STEP).clamp(min=1e-8)
            target[block], weight[block] = eta[block, channel] + gradient / bend, bend * own
        return target, weight

    def _calibrate(self, batches: Batches, data: Observed, eta: Tensor) -> float:
        """Fit the law's own parameters jointly with the indices' levels, in place. Returns the mean log-likelihood.

        One at a time, these would creep towards each other over many sweeps.
        """
        sample = batches.rows.sample(*_CALIBRATION_ROWS)
        rows, data, calibration = batches.rows.take(sample), data.take(sample), _Calibration(eta[sample].clone())
        likelihood, count = Likelihood(self.law, calibration, data, rows, rows.efficiency), calibration.count
        theta = torch.cat([host(eta.new_zeros(count)), host(self.shared)])
        precision = torch.full_like(theta, self.law.shared_precision)
        precision[:count] = WEAK_PRECISION
        precision[count - 1] = rows.total * _SWEEP_GAIN  # A separated outcome must not stretch without end.
        theta = maximise(likelihood, theta, precision, rows.group, _CALIBRATION_GAIN)
        eta.copy_(_Calibration(eta).indices(theta[:count].to(eta.device)))
        self.shared = theta[count:].to(eta.device)
        for channel, tower in enumerate(self.towers):
            tower.rescale(1 + float(theta[count - 1]) * (channel == 0), float(theta[channel]))
        self.law.adapt(eta[sample], data, rows)
        return float(rows.mean(self.law.log_likelihood(eta[sample], self.shared, data).clamp(min=-1e3)))
