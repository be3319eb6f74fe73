"""What each arm costs, and the budget."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from sclearn_torch.data.arms import MAX_ARMS
from sclearn_torch.data.inputs import listed


def is_amount(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def read_costs(treatment_cost: Any, budget: Any, arms: list[Any]) -> list[float] | None:
    """One cost per arm; those left out cost nothing."""
    if treatment_cost is None:
        if budget is not None:
            raise ValueError(f"budget needs treatment_cost. To limit a share, pass treatment_cost={{{arms[-1]!r}: 1}}.")
        return None
    if not isinstance(treatment_cost, Mapping) or not all(is_amount(c) and c >= 0 for c in treatment_cost.values()):
        raise ValueError(f"treatment_cost must be a dict from arm to a cost of zero or more, not {treatment_cost!r}.")
    if unknown := [arm for arm in treatment_cost if arm not in arms]:
        raise ValueError(
            f"treatment_cost names {listed(unknown)}, but the arms are {listed(arms, MAX_ARMS)}. Use these."
        )
    costs = [float(treatment_cost.get(arm, 0)) for arm in arms]
    if budget is not None and not is_amount(budget):
        raise ValueError(f"budget must be a number, the mean cost allowed per patient, not {budget!r}.")
    if budget is not None and budget < min(costs):
        raise ValueError(
            f"budget={budget:g} cannot be met: the least possible is {min(costs):g}, with everyone on "
            f"{arms[costs.index(min(costs))]!r}. Raise the budget."
        )
    return costs
