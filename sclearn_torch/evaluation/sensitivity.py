"""Bounds under hidden confounding, by the marginal sensitivity model.

If a confounder moves the odds of an arm by at most a factor L, then among patients who did not get that arm the
chance g of exceeding a threshold under it lies between max(g / L, 1 - L (1 - g)) and min(L g, 1 - (1 - g) / L). The
doubly robust curve is moved by what that does to the outcome model's, so L = 1 gives the estimate back.

References
----------
Tan (2006). A distributional approach for causal inference using propensity scores. JASA 101, 1619-1637.
Dorn and Guo (2023). Sharp sensitivity analysis for inverse propensity weighting via quantile balancing. JASA 118.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.optimize
import torch
from numpy.typing import NDArray
from torch import Tensor

from sclearn_torch.evaluation.comparison import shares_of
from sclearn_torch.evaluation.curves import Curves, Policy
from sclearn_torch.rules.names import OBSERVED, RULE
from sclearn_torch.runtime.devices import weighted_counts

# The bounds are linear in g but for one kink, so a histogram of g stands in for the patients.
_N_BINS = 64
# Points between its bounds at which the bias that two policies share is tried.
_SHARED = np.linspace(0, 1, 5)
# A confounder stronger than this counts as infinitely strong.
_STRONGEST = 1000.0
Curve = NDArray[np.float64]


@dataclass(frozen=True)
class Sensitivity:
    """``mass`` and ``chance`` are [threshold, the rule's arm, arm, bin]: patients not given the arm, and their mean g.

    ``shares`` are those of each rival that ignores the covariates. Beyond the last threshold a quantile is ``beyond``.
    """

    thresholds: Curve
    survival: dict[str, Curve]
    values: dict[str, float]
    shares: dict[str, Curve]
    mass: Curve
    chance: Curve
    tau: float
    beyond: float

    @classmethod
    def of(
        cls, curves: Curves, policies: dict[str, Policy], drawn: pd.DataFrame, values: pd.Series, tau: float
    ) -> Sensitivity:
        """``drawn`` holds the survival curves, to which the ends of the outcome's range are added."""
        rule: list[Tensor] = policies[RULE] or []
        thresholds = np.union1d(drawn.index, curves.points[[0, -1]])
        n_arms, rows = curves.cohort.stages[0].n_arms, curves.rows
        weight = ((1 - curves.scorer.weights[0].chances) * rows.weight[:, None] / rows.total).flatten()
        pair, sums = (rule[0][:, None] * n_arms + torch.arange(n_arms, device=weight.device)).flatten(), []
        for threshold in thresholds.tolist():
            chance = curves.scorer.exact.model(threshold).flatten()
            cells = pair * _N_BINS + (chance * _N_BINS).long().clamp(0, _N_BINS - 1)
            sums.append(
                torch.stack([weighted_counts(cells, w, n_arms**2 * _N_BINS) for w in (weight, weight * chance)])
            )
        mass, total = torch.stack(sums, dim=1).unflatten(2, (n_arms, n_arms, _N_BINS)).numpy()
        survival = {
            name: np.array(
                [drawn.at[q, name] if q in drawn.index else curves.survival(q, policy) for q in thresholds.tolist()]
            )
            for name, policy in policies.items()
        }
        shares = {n: shares_of(curves, p, 0).numpy() for n, p in policies.items() if n not in (RULE, OBSERVED)}
        beyond = math.inf if math.isfinite(curves.scorer.exact.ceiling) else float(thresholds[-1])
        return cls(thresholds, survival, values.to_dict(), shares, mass, total / np.maximum(mass, 1e-300), tau, beyond)

    def bounds(self, odds_ratio: float) -> pd.DataFrame:
        """On each policy's quantile, and on the rule's minus it."""
        g = self.chance
        ends = (
            np.maximum(g / odds_ratio, 1 - odds_ratio * (1 - g)),
            np.minimum(odds_ratio * g, 1 - (1 - g) / odds_ratio),
        )
        # The least and greatest move of each curve, [end, threshold, the rule's arm, arm], and of the rule's own.
        moves = np.stack([((end - g) * self.mass).sum(axis=3) for end in ends])
        own = np.diagonal(moves, axis1=2, axis2=3)
        low, high = (self._quantile(RULE, move) for move in own.sum(axis=2))
        rows = {RULE: (low, high, 0.0, 0.0)}
        for name, shares in self.shares.items():
            # Where both give the same arm they share one bias, whatever it is.
            shared, apart, whole = own @ shares, own @ (1 - shares), moves.sum(axis=2) @ shares
            biases = [shared[0] + position * (shared[1] - shared[0]) for position in _SHARED]
            gaps = [
                [
                    _minus(
                        self._quantile(RULE, apart[end] + b), self._quantile(name, (whole - shared)[1 - end] + b), end
                    )
                    for b in biases
                ]
                for end in (0, 1)
            ]
            limits = (
                (0.0, 0.0)
                if not (apart.any() or self.values[RULE] != self.values[name])
                else (min(gaps[0]), max(gaps[1]))
            )
            rows[name] = (self._quantile(name, whole[0]), self._quantile(name, whole[1]), *limits)
        observed = self.values[OBSERVED]
        rows[OBSERVED] = (observed, observed, low - observed, high - observed)
        columns = ["low", "high", "difference_low", "difference_high"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("rule")

    def erasing(self, spare: pd.Series, greater_is_better: bool) -> float:
        """The least odds ratio that takes away a gain; of each rival's, ``spare`` is already given up to chance."""

        def left(log_ratio: float) -> float:
            table = self.bounds(math.exp(log_ratio)).loc[spare.index]
            least = table["difference_low"] if greater_is_better else -table["difference_high"]
            return float(np.clip((least - spare).min(), -_STRONGEST, _STRONGEST)) or -np.finfo(float).tiny

        if left(0.0) <= 0:
            return 1.0
        most = math.log(_STRONGEST)
        return math.inf if left(most) > 0 else math.exp(scipy.optimize.bisect(left, 0.0, most, xtol=1 / _STRONGEST))

    def _quantile(self, name: str, move: Curve) -> float:
        """The estimate, moved as far as the crossing of the tabulated curve moves."""
        shift = self._crossing(self.survival[name] + move) - self._crossing(self.survival[name])
        return float(np.clip(self.values[name] + shift, self.thresholds[0], self.beyond))

    def _crossing(self, curve: Curve) -> float:
        # Doubly robust curves need not be monotone; sorting is the usual rearrangement.
        return float(np.interp(1 - self.tau, np.sort(curve), self.thresholds[::-1], left=self.beyond))


def _minus(first: float, second: float, end: int) -> float:
    """Two quantiles beyond follow-up may differ by any amount."""
    return (-math.inf, math.inf)[end] if math.isinf(first) and math.isinf(second) else first - second
