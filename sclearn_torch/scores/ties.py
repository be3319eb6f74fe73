"""Where the quantile is indifferent between arms, prefer the one that is better over the whole range of outcomes.

A patient far above or below the threshold has the same score under every arm, however much one would help.
"""

from __future__ import annotations

import numpy as np
from torch import Tensor

from sclearn_torch.data.cohort import Cohort

# The overall score is the mean of those at so many evenly spaced quantiles of the outcome.
_N_THRESHOLDS = 11
# Its weight where it agrees with the quantile's choice, which costs the quantile nothing; and its weight regardless,
# which bounds what the quantile can lose.
_AGREEING, _ALWAYS = 0.3, 0.02


def spread_thresholds(cohort: Cohort, ceiling: float) -> dict[float, float]:
    """Thresholds across the outcome's range, each with its weight."""
    outcome, levels = cohort.outcome, np.append((np.arange(_N_THRESHOLDS) + 0.5) / _N_THRESHOLDS, 1)
    *points, top = cohort.rows.group.quantiles(outcome.ordered, levels).tolist()
    if outcome.support is not None:  # Nobody exceeds the top value.
        points = [outcome.support.bracket(top)[0] if point == top else point for point in points]
    distinct, counts = np.unique(np.minimum(points, ceiling), return_counts=True)
    return dict(zip(distinct.tolist(), (counts / _N_THRESHOLDS).tolist(), strict=True))


def break_ties(rewards: Tensor, overall: Tensor, trust: float) -> tuple[Tensor, float]:
    """Rewards (n, arms) that also heed the ``overall`` ones, and the weight that those have at most.

    ``trust`` is 1 for rewards free of noise. In noisy ones agreement is itself noise, and would bias the rule.
    """
    rewards = rewards.add(overall, alpha=_ALWAYS)
    shortfall = (overall - overall.gather(1, rewards.argmax(dim=1, keepdim=True))).clamp_(max=0)
    return rewards.add_(shortfall, alpha=_AGREEING * trust), _ALWAYS + _AGREEING * trust
