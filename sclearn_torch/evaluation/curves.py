"""Estimated survival curves of the outcome under fixed rules, and their quantiles with sampling errors.

Where a policy gives an arm without support, the data say nothing of the patient's outcome. Limits then run from what
follows if all such outcomes are the lowest possible to what follows if they are the highest (Manski's bounds).

References
----------
Manski (1990). Nonparametric bounds on treatment effects. American Economic Review 80(2), 319-323.
Woodruff (1952). Confidence intervals for medians and other position measures. JASA 47, 635-646.
Zou and Donner (2008). Construction of confidence limits about effect measures: a general approach. Stat. Med. 27.
Bell and McCaffrey (2002). Bias reduction in standard errors for linear regression with multi-stage samples. Survey
Methodology 28, 169-181.
Lunceford and Davidian (2004). Stratification and weighting via the propensity score. Stat. Med. 23, 2937-2960.
"""

from __future__ import annotations

import copy
import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np
import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from sclearn_torch.runtime.rows import Rows
from sclearn_torch.scores.outcomes import smoothed_root
from sclearn_torch.scores.scorer import Scorer, Scores, Values, chosen

# Per stage, for the patients who faced it: arm codes (n,), or the chances (n, arms) of a lottery. None is the care
# that was observed.
Policy = list[Tensor] | None
# What is assumed of the outcomes that have no support. None leaves them to the outcome model.
Assumption = Literal["lowest", "highest"] | None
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
        # Per stage, (n, arms).
        self.unsupported = [weights.unsupported for weights in scorer.weights]
        self.assumption: Assumption = None
        outcome, ceiling = self.cohort.outcome, scorer.exact.ceiling
        points = np.unique(outcome.ordered)
        if outcome.support is not None:
            points = np.union1d(points, [outcome.support.bracket(point)[0] for point in points])
        # The curves change, or are interpolated, only between these thresholds.
        self.points = points if ceiling >= points[-1] else np.append(points[points < ceiling], ceiling)
        cached = _CACHED if self.rows.total <= _CACHED_ROWS else 2
        self.final: Callable[[float], Values] = lru_cache(cached)(lambda q: scorer.final(q, smoothed=False))

    def within(self, rows: Rows) -> Curves:
        """The same for the patients who have weight in ``rows``, under the whole cohort's nuisance models.

        An arm that none of them had has no support for any.
        """
        part = Curves(self.scorer, self.weighted, [False] * len(self.estimated), self.confidence)
        part.rows, part.final = rows, self.final
        for t, (stage, weights) in enumerate(zip(self.cohort.stages, self.scorer.weights, strict=True)):
            was_given = weights.experience.received[rows.weight[stage.index] > 0].any(dim=0)
            part.unsupported[t] = (weights.unsupported | ~was_given) & ~stage.ruled_out
        return part

    def assuming(self, assumption: Assumption) -> Curves:
        assumed = copy.copy(self)
        assumed.assumption = assumption
        return assumed

    def unsupported_share(self, policy: Policy) -> float:
        """Of patients to whom the policy gives an arm without support, at any stage."""
        if policy is None or not any(mask.any() for mask in self.unsupported):
            return 0.0
        followed, lost = self._paths(policy, self.unsupported)
        if len(policy) == 1:
            return float(self.rows.mean(lost))
        return float(self.rows.mean(lost) / self.rows.mean(followed + lost).clamp(min=torch.finfo(lost.dtype).tiny))

    def path_weights(self, policy: Policy) -> Tensor:
        """Each patient's inverse chance of following the policy throughout and being seen, zero if they were not."""
        return self._paths(policy, self.unsupported if self.assumption else None)[0]

    def _paths(self, policy: Policy, unsupported: list[Tensor] | None) -> tuple[Tensor, Tensor]:
        """Inverse chances of following the policy to the end, and of following it up to an ``unsupported`` arm."""
        followed, lost = torch.ones_like(self.rows.weight), torch.zeros_like(self.rows.weight)
        for t, arms in enumerate(policy or []):
            index, inverse = self.cohort.stages[t].index, self.scorer.weights[t].inverse
            if unsupported is not None:
                lost[index] += followed[index] * chosen(unsupported[t].double(), arms)
                inverse = inverse * ~unsupported[t]
            followed[index] *= chosen(inverse, arms)
        response = self.scorer.response
        return followed if response is None else followed * response.inverse, lost

    def values(self, final: Values, policy: Policy, *, retune: bool = False) -> Tensor:
        """Per patient, with the estimate as their mean and their spread as its sampling error."""
        lowest, highest = self._extremes(final)
        assumed = highest if self.assumption == "highest" else lowest
        if self.weighted:
            return self._weighted_values(final.honest if final.recorded is None else final.recorded, policy, assumed)
        if policy is None:
            return final.honest
        values = final
        for t in reversed(range(len(policy))):
            scores = self.scorer.scores(t, values, retune=retune)
            if self.assumption is not None:
                unsupported = self.unsupported[t]
                scores = Scores(scores.model.masked_fill(unsupported, assumed), scores.residual * ~unsupported)
            values = self.scorer.step_back(t, values, scores, policy[t], 0.0)
        return values.honest

    def _weighted_values(self, observed: Tensor, policy: Policy, assumed: float) -> Tensor:
        followed, lost = self._paths(policy, self.unsupported if self.assumption else None)
        total = self.rows.mean(followed + lost).clamp(min=torch.finfo(lost.dtype).tiny)
        estimate = self.rows.mean(followed * observed + lost * assumed) / total
        return estimate + (followed * (observed - estimate) + lost * (assumed - estimate)) / total

    def _extremes(self, final: Values) -> tuple[float, float]:
        """Of a chance; or of a mean, which is taken to lie among the outcomes that were seen."""
        if self.assumption is None or final is not self.scorer.mean:
            return 0.0, 1.0
        outcome = self.cohort.outcome
        if outcome.event is not None:
            return 0.0, self.scorer.horizon
        if outcome.labels is not None:
            return 0.0, len(outcome.labels) - 1.0
        return float(outcome.ordered[0]), float(outcome.ordered[-1])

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
        nearest = float(np.clip(value, self.points[0], self.points[-1]))
        influence = self.average(self.scorer.final(nearest), policy).influence
        margin = float(influence.norm())

        def shifted(amount: float) -> float:
            return self._crossing(curve, 1 - tau - amount)

        return Quantile(value, min(shifted(-margin), value), max(shifted(margin), value), influence, shifted)

    def _crossing(self, curve: Callable[[int], float], level: float) -> float:
        points = self.points
        index = bisect_left(range(len(points)), True, key=lambda j: curve(j) <= level + 1e-12)
        kind = self.cohort.outcome.kind
        if index == len(points):
            unbounded = self.assumption == "highest" and kind in ("continuous", "count", "survival")
            return math.inf if unbounded or math.isfinite(self.scorer.exact.ceiling) else float(points[-1])
        if index == 0 and self.assumption == "lowest" and kind not in ("binary", "ordinal"):
            return -math.inf if kind == "continuous" else min(float(points[0]), 0.0)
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
        return (below, above) if math.isinf(below + above) else ((below + above) / 2,) * 2

    (first_below, first_above), (second_below, second_above) = reaches(first), reaches(second)
    gap = first.value - second.value
    low, high = gap - combine(first_below, second_above), gap + combine(first_above, second_below)
    return min(low, first.value - second.shifted(paired)), max(high, first.value - second.shifted(-paired))
