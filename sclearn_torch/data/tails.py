"""Numeric columns whose tails would swamp their standard deviation, and so hide everyone else from the rule."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sclearn_torch.runtime.group import Group
from sclearn_torch.runtime.pooling import pooled_quantiles

# "keep" changes nothing; "limit" pulls wild values in; "compress" also puts a very skewed column on a log-like scale.
Tails = Literal["keep", "limit", "compress"]
# The body of a column lies between the outer two of these quantiles.
_BODY = np.array([0.1, 0.5, 0.9])
# A column is very skewed when one half of its body is this many times as long as the other.
_SKEWED = 5.0
# A value is wild this many lengths of the body beyond it.
_FENCE = 3.0
# Fewer values show no tails.
_LEAST_VALUES = 20
# About so many are enough to judge them by.
_SORTED_VALUES = 100_000


@dataclass(frozen=True)
class Transform:
    """With ``kind`` "limit", x is clipped to [first, second]; with "compress", it is asinh((x - first) / second)."""

    kind: str
    first: float
    second: float

    def __call__(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        if self.kind == "limit":
            return values.clip(self.first, self.second)
        return np.arcsinh((values - self.first) / self.second)

    def inverse(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return values if self.kind == "limit" else self.first + self.second * np.sinh(values)

    def formula(self, name: str) -> str:
        return name if self.kind == "limit" else f"asinh(({name} - {self.first:.4g}) / {self.second:.4g})"


class Outliers(NamedTuple):
    """So many values lie beyond the limits ``low`` and ``high``, far enough to double the standard deviation."""

    n_values: int
    low: float
    high: float


def mean_and_deviation(values: NDArray[np.float64], group: Group) -> tuple[float, float]:
    count, total = group.add(len(values), float(values.sum()))
    mean = total / max(count, 1)
    return mean, math.sqrt(group.add(float(np.square(values - mean).sum()))[0] / max(count - 1, 1))


def learn_transform(
    values: NDArray[np.float64], tails: Tails, group: Group
) -> tuple[Transform | None, Outliers | None]:
    """``values`` has none missing. An ordinary column has neither a transform nor outliers."""
    (count,) = group.add(len(values))
    if count < _LEAST_VALUES:
        return None, None
    ordered = np.sort(values[:: max(int(count) // _SORTED_VALUES, 1)])
    low, middle, high = pooled_quantiles(ordered, _BODY, group).tolist()
    short, long = sorted((middle - low, high - middle))
    if tails == "compress" and 0 < _SKEWED * short < long:
        return Transform("compress", middle, short / 2), None
    limit = Transform("limit", low - _FENCE * (high - low), high + _FENCE * (high - low))
    if low == middle < high or low < middle == high:
        # Half the rows or more share a value, such as no earnings, so the tail is judged against the others alone.
        sign = 1 if low == middle else -1
        rest = np.sort(sign * (ordered - middle))
        typical, large = group.quantiles(rest[rest > 0], _BODY[1:]).tolist()
        if tails == "compress" and large > 2 * typical:
            return Transform("compress", middle, typical / 2), None
        reach = large * max((large / typical) ** _FENCE, 1 + _FENCE)
        limit = Transform("limit", middle - reach, middle + reach)
    (n_wild,) = group.add(int(((values < limit.first) | (values > limit.second)).sum()))
    if (
        low == high
        or not n_wild
        or mean_and_deviation(values, group)[1] < 2 * mean_and_deviation(limit(values), group)[1]
    ):
        return None, None
    return None if tails == "keep" else limit, Outliers(int(n_wild), limit.first, limit.second)
