"""Estimated survival curves of the outcome under fixed rules, and their quantiles with sampling errors.

References
----------
Woodruff (1952). Confidence intervals for medians and other position measures. JASA 47, 635-646.
Zou and Donner (2008). Construction of confidence limits about effect measures: a general approach. Stat. Med. 27.
Bell and McCaffrey (2002). Bias reduction in standard errors for linear regression with multi-stage samples. Survey
Methodology 28, 169-181.
Lunceford and Davidian (2004). Stratification and weighting via the propensity score. Stat. Med. 23, 2937-2960.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from sclearn_torch.runtime.rows import Rows
from sclearn_torch.scores.outcomes import smoothed_root
from sclearn_torch.scores.scorer import Scorer, Values, chosen

# Per stage, for the patients who faced it: arm codes (n,), or the chances (n, arms) of a lottery. None is the care
# that was observed.
Policy = list[Tensor] | None
# With fewer rows than this for each of the propensity's terms, projecting on them would remove real error too.
_ROWS_PER_PROJECTED_TERM = 10
# Up to this many rows, the scores at this many thresholds are kept.
_CACHED_ROWS, _CACHED = 100_000, 64


class Average(NamedTuple):
    """An estimated mean, and each independent unit's influence on it, scaled to the length of its margin of error."""

    value: float
    influence: Tensor


@dataclass(frozen=True)
class Quantile:
    """An estimate, its confidence limits, and each patient's influence on the survival there.

    ``influence`` has the length of that survival's margin of error, and ``shifted`` gives the estimate had the curve
    been higher by some amount. A value beyond follow-up is infinite.
    """

    value: float
    low: float
    high: float
    influence: Tensor
    shifted: Callable[[float], float]


class Curves:
    """Doubly robust estimates, or with ``weighted`` the paper's normalised inverse-weighted ones."""

    def __init__(self, scorer: Scorer, weighted: bool, estimated: list[bool], confidence: float) -> None:
        """``estimated`` marks the stages whose propensity came from a built-in model with covariates."""
        self.scorer, self.weighted, self.estimated, self.confidence = scorer, weighted, estimated, confidence
        self.cohort, self.rows = scorer.cohort, scorer.cohort.rows
        outcome, ceiling = self.cohort.outcome, scorer.exact.ceiling
        points = np.unique(outcome.ordered)
        if outcome.support is not None:
            points = np.union1d(points, [outcome.support.bracket(point)[0] for point in points])
        # The curves change, or are interpolated, only between these thresholds.
        self.points = points if ceiling >= points[-1] else np.append(points[points < ceiling], ceiling)
        cached = _CACHED if self.rows.total <= _CACHED_ROWS else 2
        self.final: Callable[[float], Values] = lru_cache(cached)(lambda q: scorer.final(q, smoothed=False))

    def within(self, rows: Rows) -> Curves:
        """The same for the patients who have weight in ``rows``, under the whole cohort's nuisance models."""
        part = Curves(self.scorer, self.weighted, [False] * len(self.estimated), self.confidence)
        part.rows, part.final = rows, self.final
        return part

    def path_weights(self, policy: Policy) -> Tensor:
        """Each patient's inverse chance of following the policy throughout and being seen, zero if they were not."""
        response = self.scorer.response
        weight = torch.ones_like(self.rows.weight) if response is None else response.inverse.clone()
        for stage, weights, arm in zip(self.cohort.stages, self.scorer.weights, policy or [], strict=False):
            weight[stage.index] *= chosen(weights.inverse, arm)
        return weight

    def values(self, final: Values, policy: Policy, *, retune: bool = False) -> Tensor:
        """Per patient, with the estimate as their mean and their spread as its sampling error."""
        if not self.weighted:
            return final.honest if policy is None else self.scorer.follow(final, lambda t, _: policy[t], retune=retune)
        weight, observed = self.path_weights(policy), final.honest if final.recorded is None else final.recorded
        weight = weight / self.rows.mean(weight).clamp(min=torch.finfo(weight.dtype).tiny)
        estimate = self.rows.mean(weight * observed)
        return estimate + weight * (observed - estimate)

    def average(self, final: Values, policy: Policy, *, retune: bool = False) -> Average:
        values = self.values(final, policy, retune=retune)
        estimate = self.rows.mean(values)
        deviations = (values - estimate) * self.rows.weight
        if self.rows.clusters is not None:
            influence = cluster_influence(deviations, self.path_weights(policy), self.rows, self.confidence)
            return Average(float(estimate), influence)
        if policy is not None:
            deviations = self._without_propensity_noise(deviations)
        return Average(float(estimate), deviations * (float(ndtri((1 + self.confidence) / 2)) / self.rows.total))

    def survival(self, threshold: float, policy: Policy, *, retune: bool = False) -> float:
        return float(self.rows.mean(self.values(self.final(threshold), policy, retune=retune)))

    def quantile(self, policy: Policy, tau: float) -> Quantile:
        """The limits invert the interval for the survival at the quantile (Woodruff), so no density is estimated."""
        curve = lru_cache(None)(lambda index: self.survival(float(self.points[index]), policy))
        if self.scorer.regressions:
            self.survival(
                min(float(np.quantile(self.cohort.outcome.ordered, tau)), self.points[-1]), policy, retune=True
            )
        value = self._crossing(curve, 1 - tau)
        influence = self.average(self.scorer.final(min(value, float(self.points[-1]))), policy).influence
        margin = float(influence.norm())

        def shifted(amount: float) -> float:
            return self._crossing(curve, 1 - tau - amount)

        return Quantile(value, min(shifted(-margin), value), max(shifted(margin), value), influence, shifted)

    def _crossing(self, curve: Callable[[int], float], level: float) -> float:
        points = self.points
        index = bisect_left(range(len(points)), True, key=lambda j: curve(j) <= level + 1e-12)
        if index == len(points):
            return math.inf if math.isfinite(self.scorer.exact.ceiling) else float(points[-1])
        if self.cohort.outcome.support is None or index == 0:
            return float(points[index])
        low, high = points[index - 1 : index + 1].tolist()
        root = smoothed_root(low, high, curve(index - 1), curve(index), level, self.scorer.smoothing)
        return max(float(root), low + 1e-6 * (high - low))

    @cached_property
    def _propensity_scores(self) -> Tensor | None:
        """An orthonormal basis for the scores of the propensity models' linear terms."""
        parts = []
        for stage, weights, estimated in zip(self.cohort.stages, self.scorer.weights, self.estimated, strict=True):
            if estimated:
                surprise = (weights.inverse > 0).double() - weights.chances
                design = torch.cat([surprise.new_ones(len(surprise), 1), stage.x.double()], dim=1)
                part = surprise.new_zeros(len(self.rows), design.shape[1] * (stage.n_arms - 1))
                part[stage.index] = (design[:, :, None] * surprise[:, None, 1:]).flatten(1)
                parts.append(part * self.rows.weight[:, None])
        if not parts or sum(part.shape[1] for part in parts) * _ROWS_PER_PROJECTED_TERM > self.rows.total:
            return None
        basis, size, _ = torch.linalg.svd(torch.cat(parts, dim=1), full_matrices=False)
        return basis[:, size > 1e-6 * size[0]]

    def _without_propensity_noise(self, deviations: Tensor) -> Tensor:
        """Estimating the propensity removes the part of the error that its scores explain.

        That part is nil under a right outcome model. Under a wrong one, leaving it in would make intervals too wide.
        """
        basis = self._propensity_scores
        if basis is None:
            return deviations
        leverage = basis.square().sum(dim=1).clamp(max=0.5)
        return (deviations - basis @ (basis.T @ deviations)) / (1 - leverage)


def cluster_influence(deviations: Tensor, followed: Tensor, rows: Rows, confidence: float) -> Tensor:
    """Each cluster's total, as the jackknife would have it, and with Student's t for the number of clusters.

    A large cluster pulls the estimate towards itself and so hides its own error; unequal clusters count as fewer.
    """
    sizes, following = rows.by_cluster(torch.stack([rows.weight, rows.weight * followed], dim=1)).T
    count, effective = rows.n_independent, float(sizes.sum() ** 2 / sizes.square().sum())
    leverage = (following / following.sum().clamp(min=torch.finfo(sizes.dtype).tiny)).clamp(max=0.5)
    critical = float(stdtrit(max(effective - 1, 1), (1 + confidence) / 2))
    return rows.by_cluster(deviations) / (1 - leverage) * (math.sqrt((count - 1) / count) * critical / rows.total)


def difference_interval(first: Quantile, second: Quantile) -> tuple[float, float]:
    """For first minus second, from each one's own limits and their correlation (the MOVER method).

    Where two rules nearly coincide, their difference is a few steps of the curve, which that method would take for
    signal. So the interval also spans what the paired error of the two curves could move the second quantile by.
    """
    correlation = min(float(torch.cosine_similarity(first.influence, second.influence, dim=0, eps=1e-30)), 1.0)
    paired = float((first.influence - second.influence).norm())

    def combine(one: float, other: float) -> float:
        if math.isinf(one + other):
            return math.inf
        return math.sqrt(max(one**2 + other**2 - 2 * correlation * one * other, 0))

    # Most of an interval's asymmetry is noise in the curve, so its two sides are pooled where both are known.
    def reaches(quantile: Quantile) -> tuple[float, float]:
        below, above = quantile.value - quantile.low, quantile.high - quantile.value
        return (below, above) if math.isinf(above) else ((below + above) / 2,) * 2

    (first_below, first_above), (second_below, second_above) = reaches(first), reaches(second)
    gap = first.value - second.value
    low, high = gap - combine(first_below, second_above), gap + combine(first_above, second_below)
    return min(low, first.value - second.shifted(paired)), max(high, first.value - second.shifted(-paired))
