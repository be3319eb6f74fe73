"""Set a rule beside every single arm and the observed care."""

from __future__ import annotations

import math
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
import torch
from torch import Tensor

from sclearn_torch.evaluation.curves import Curves, Policy, Quantile, difference_interval
from sclearn_torch.evaluation.result import OBSERVED, RULE
from sclearn_torch.runtime.devices import weighted_counts
from sclearn_torch.runtime.reporting import warn
from sclearn_torch.scores.censored import Censored, too_short

_CURVE_LEVELS = np.linspace(0.01, 0.99, 41)
# With fewer, a normal interval is not to be trusted.
_FEW_FOLLOWERS = 20


def estimate(curves: Curves, policies: dict[str, Policy], tau: float, confidence: float) -> dict[str, Quantile]:
    """Each policy's quantile. One that the data cannot estimate is an error, never a guess."""
    critical = float(scipy.special.ndtri((1 + confidence) / 2))
    for name, policy in policies.items():
        if policy is None:
            continue
        followers = int(((curves.path_weights(policy) * curves.rows.weight) > 0).sum())
        if followers == 0 and curves.weighted:
            raise ValueError(f"No patient's care matched '{name}', so method='ipw' cannot value it. Use method='dr'.")
        if followers < _FEW_FOLLOWERS:
            warn(f"Only {followers} patients' care matched '{name}', so its interval is rough. Evaluate on more rows.")
    found = {name: curves.quantile(policy, tau, critical) for name, policy in policies.items()}
    if beyond := [name for name, quantile in found.items() if math.isinf(quantile.value)]:
        end = float(curves.points[-1])
        survival = max(curves.survival(end, policies[name]) for name in beyond)
        raise ValueError(f"Under '{beyond[0]}': " + too_short(tau, end, survival, curves.rows.total))
    return found


def compare(curves: Curves, rule: list[Tensor], tau: float, confidence: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of values, and the survival curves."""
    cohort, outcome = curves.cohort, curves.cohort.outcome
    policies: dict[str, Policy] = {RULE: rule}
    for sequence in product(*(range(stage.n_arms) for stage in cohort.stages)):
        name = " then ".join(str(stage.arms[code]) for stage, code in zip(cohort.stages, sequence, strict=True))
        policies[f"everyone on {name}"] = [torch.full_like(arm, code) for arm, code in zip(rule, sequence, strict=True)]
    policies[OBSERVED] = None

    found = estimate(curves, policies, tau, confidence)
    if isinstance(curves.scorer.exact, Censored):
        curves.scorer.exact.warn_if_thin(found[RULE].value, cohort.stages[0])
    rows = {}
    for (name, policy), mean in zip(policies.items(), curves.means(list(policies.values())), strict=True):
        quantile = found[name]
        row: dict[str, Any] = {"value": quantile.value, "low": quantile.low, "high": quantile.high}
        if outcome.support is not None:
            row["ordinary"] = outcome.ordinary(quantile.value)
        same = policy is not None and all(map(torch.equal, policy, rule))
        low, high = (0.0, 0.0) if same else difference_interval(found[RULE], quantile)
        row.update(difference=found[RULE].value - quantile.value, difference_low=low, difference_high=high, mean=mean)
        for t, stage in enumerate(cohort.stages):
            given = stage.arm if policy is None else policy[t]
            shares = weighted_counts(given, stage.rows.weight, stage.n_arms) / stage.rows.total
            where = f"stage {t} " if len(cohort.stages) > 1 else ""
            row.update(
                {f"share {where}on {arm}": share for arm, share in zip(stage.arms, shares.tolist(), strict=True)}
            )
        rows[name] = row

    grid = curves.points
    if len(grid) > len(_CURVE_LEVELS):
        followed = outcome.ordered[outcome.ordered <= grid[-1]]
        grid = np.unique(np.quantile(followed, _CURVE_LEVELS, method="lower"))
    survival = {}
    for name, policy in policies.items():
        curves.survival(found[name].value, policy, retune=True)
        survival[name] = [curves.survival(threshold, policy) for threshold in grid.tolist()]
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("rule")
    return table, pd.DataFrame(survival, index=pd.Index(grid, name="threshold"))
