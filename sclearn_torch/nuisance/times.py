"""Laws for a right-censored time, used for the event and for the censoring alike.

References
----------
Friedman (1982). Piecewise exponential models for survival data with covariates. Ann. Statist. 10, 101-113.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from sclearn_torch.nuisance.continuous import Gaussian
from sclearn_torch.nuisance.laws import Law, Observed, Slopes, normal_log_density
from sclearn_torch.runtime.devices import weighted_counts
from sclearn_torch.runtime.rows import Rows

# Keeps exp from overflowing on a wild covariate.
_TOP_LOG_HAZARD = 30
# Keeps the hazard of a piece without events above zero.
_PSEUDO_EVENTS = 1e-3


class LogNormal(Gaussian):
    """log T is Gaussian, with one scale per arm; ``centre`` and ``spread`` are on the log scale."""

    name = "log-normal"
    reach = ("full", "arm")

    def observe(self, y: Tensor, arm: Tensor, seen: Tensor | None = None) -> Observed:
        return super().observe(y.clamp(min=1e-300).log(), arm, seen)

    def log_likelihood(self, eta: Tensor, shared: Tensor, data: Observed) -> Tensor:
        z, log_scale = self.standardise(eta, data.y)
        # The density is that of T itself, so that it compares with the piecewise law's.
        jacobian = log_scale + data.y * self.spread + self.centre + data.y.new_tensor(self.spread).log()
        return torch.where(data.seen, normal_log_density(z) - jacobian, torch.special.log_ndtr(-z))

    def slopes(self, eta: Tensor, shared: Tensor, data: Observed, weight: Tensor) -> Slopes:
        z, log_scale = self.standardise(eta, data.y)
        hazard = (normal_log_density(z) - torch.special.log_ndtr(-z)).exp()
        pull = torch.where(data.seen, z, hazard)
        bend = torch.where(data.seen, 1.0, (hazard * (hazard - z)).clamp(0, 1))
        inverse, seen = torch.exp(-log_scale), data.seen.double()
        gradient = torch.stack([pull * inverse, (pull * z - seen) * (log_scale == eta[:, 1])], dim=1)
        weights = {(0, 0): bend * inverse**2, (0, 1): bend * z * inverse, (1, 1): bend * z**2 + seen}
        return Slopes(self.log_likelihood(eta, shared, data), gradient, weights)

    def survival(self, eta: Tensor, shared: Tensor, threshold: Any, arm: Tensor) -> Tensor:
        log_time = torch.as_tensor(threshold, dtype=eta.dtype, device=eta.device).clamp(min=1e-300).log()
        return super().survival(eta, shared, log_time, arm)


class PiecewiseHazards(Law):
    """Each arm has its own constant hazard from each of ``starts`` to the next, times ``exp(eta[0])``.

    The shared parameters are log ratios to ``rates``, the pooled hazards, which an arm with no events there keeps near.
    """

    name = "piecewise hazards"
    shared_precision = 0.05
    starts: Tensor
    rates: Tensor

    def __init__(self, starts: Tensor, n_arms: int) -> None:
        super().__init__()
        self.n_arms = n_arms
        self.register_buffer("starts", starts)
        self.register_buffer("rates", torch.ones_like(starts))

    def _piece(self, time: Tensor) -> Tensor:
        return torch.bucketize(time.contiguous(), self.starts[1:])

    def _exposure(self, time: Tensor) -> Tensor:
        lengths = torch.diff(self.starts, append=self.starts.new_tensor([torch.inf]))
        return torch.minimum((time[:, None] - self.starts).clamp(min=0), lengths)

    def _hazards(self, shared: Tensor) -> Tensor:
        return self.rates * shared.view(self.n_arms, -1).exp()

    def start(self, data: Observed, rows: Rows) -> Tensor:
        events = rows.group.sum(weighted_counts(self._piece(data.y), rows.weight * data.seen, len(self.starts)))
        exposure = rows.mean(self._exposure(data.y)) * rows.total
        self.rates = (events + _PSEUDO_EVENTS) / (exposure + 1e-9 * exposure.sum())
        return self.starts.new_zeros(self.n_arms * len(self.starts))

    def _cumulative(self, eta: Tensor, shared: Tensor, time: Tensor, arm: Tensor) -> Tensor:
        hazards, piece = self._hazards(shared), self._piece(time)
        passed = torch.nn.functional.pad((hazards[:, :-1] * self.starts.diff()).cumsum(dim=1), (1, 0))
        baseline = passed[arm, piece] + hazards[arm, piece] * (time - self.starts[piece]).clamp(min=0)
        return baseline * eta[..., 0].clamp(max=_TOP_LOG_HAZARD).exp()

    def log_likelihood(self, eta: Tensor, shared: Tensor, data: Observed) -> Tensor:
        log_hazard = self._hazards(shared).log()[data.arm, self._piece(data.y)] + eta[:, 0]
        return data.seen * log_hazard - self._cumulative(eta, shared, data.y, data.arm)

    def slopes(self, eta: Tensor, shared: Tensor, data: Observed, weight: Tensor) -> Slopes:
        by_piece = (
            self._exposure(data.y) * self._hazards(shared)[data.arm] * eta[:, :1].clamp(max=_TOP_LOG_HAZARD).exp()
        )
        own_arm = data.arm[:, None] == torch.arange(self.n_arms, device=eta.device)
        cross = (own_arm[:, :, None] * by_piece[:, None]).flatten(1)
        events = weighted_counts(data.arm * len(self.starts) + self._piece(data.y), weight * data.seen, len(shared))
        expected, total = weight @ cross, by_piece.sum(dim=1)
        own = events - expected, torch.diag(expected), cross
        return Slopes(
            self.log_likelihood(eta, shared, data), (data.seen.double() - total)[:, None], {(0, 0): total}, own
        )

    def survival(self, eta: Tensor, shared: Tensor, threshold: Any, arm: Tensor) -> Tensor:
        time = torch.as_tensor(threshold, dtype=eta.dtype, device=eta.device)
        return torch.exp(-self._cumulative(eta, shared, time, arm))
