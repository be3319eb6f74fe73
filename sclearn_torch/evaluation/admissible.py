"""Which ways of treating keep the user's limits, and so may win: the one place that decides it.

The same budget and floor hold for the rule and for its rivals. Ruled-out arms and support are already built into the
policies, by ``rivals``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from sclearn_torch.data.costs import is_within
from sclearn_torch.evaluation.comparison import Comparison
from sclearn_torch.evaluation.measures.quantile import Quantile
from sclearn_torch.evaluation.rivals import cost_of
from sclearn_torch.rules.names import LOTTERY, OBSERVED, RULE
from sclearn_torch.scores.scorer import chosen

# Spending is said to exceed the budget from this many of its standard errors.
_OVERSPENT = 2
# A rule that was fitted to other patients spends a little more or less on these. Beyond this share it is out of bounds.
_SLACK = 0.2
FloorFinding = Literal["is broken", "may or may not hold", "holds"]


@dataclass(frozen=True)
class Admissible:
    """The verdict sets the rule against its ``rivals``. ``floors`` say how each policy fares against the floor.

    The rule's spending is ``over_budget`` if chance does not explain the excess, and ``far_over_budget`` if the
    difference between cohorts does not either.
    """

    rivals: list[str]
    floors: dict[str, FloorFinding]
    over_budget: bool
    far_over_budget: bool

    @classmethod
    def of(
        cls, comparison: Comparison, unknowable: list[str], quantile: Quantile, budget: float | None, floor: Any
    ) -> Admissible:
        curves, policies = comparison.curves, comparison.policies
        rivals = [name for name in policies if name not in (RULE, OBSERVED, *unknowable)]
        excess, floors = 0.0, {}
        if budget is not None:
            rivals = [name for name in rivals if name == LOTTERY or is_within(cost_of(curves, policies[name]), budget)]
            excess = _least_spending(comparison) - budget * (1 + float(np.finfo(np.float32).eps))
        if floor is not None:
            floors = {name: _against_floor(comparison, name, quantile, floor) for name in policies}
            # A rival that may keep the floor stays, so that doubt never makes a case for personalising.
            rivals = [name for name in rivals if floors[name] != "is broken"]
        return cls(rivals, floors, bool(excess > 0), bool(excess > _SLACK * (budget or 0.0)))

    @property
    def breaks_floor(self) -> bool:
        return self.floors.get(RULE) == "is broken"

    @property
    def has_the_rule(self) -> bool:
        return not (self.far_over_budget or self.breaks_floor)


def _least_spending(comparison: Comparison) -> float:
    """The lowest mean cost of the rule that these patients leave plausible."""
    rows, costs, rule = comparison.curves.rows, comparison.curves.cohort.stages[0].costs, comparison.policies[RULE]
    assert costs is not None and rule is not None
    spent = cost_of(comparison.curves, rule)
    deviations = (chosen(costs.amounts, rule[0]) - spent) * rows.weight
    return spent - _OVERSPENT * math.sqrt(float(rows.squares(deviations))) / rows.total


def _against_floor(comparison: Comparison, name: str, quantile: Quantile, floor: Any) -> FloorFinding:
    """A floor bounds the ordinary quantile; where lower is better, from above."""
    outcome = comparison.curves.cohort.outcome
    bound = floor if outcome.labels is None else outcome.labels.index(floor)
    limits = list(comparison.interval(quantile, name)[1:])
    if outcome.support is not None:
        limits = [limit if math.isinf(limit) else outcome.support.bracket(limit)[1] for limit in limits]
    holding = [quantile.sign * (limit - bound) >= 0 for limit in limits]
    return "holds" if all(holding) else "may or may not hold" if any(holding) else "is broken"
