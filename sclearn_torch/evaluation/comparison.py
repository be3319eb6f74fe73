"""Set a rule beside every single arm, a lottery and the observed care; in all patients, or within subgroups."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from sclearn_torch.evaluation.curves import Average, Curves, Policy, Quantile, difference_interval
from sclearn_torch.rules.names import LOTTERY, OBSERVED, RULE
from sclearn_torch.runtime.devices import weighted_counts
from sclearn_torch.runtime.reporting import warn
from sclearn_torch.scores.censored import too_short

_CURVE_LEVELS = np.linspace(0.01, 0.99, 41)
# With fewer patients whose care matched a policy, a normal interval is rough; with fewer than the second, no guide.
_FEW_FOLLOWERS, _LEAST_FOLLOWERS = 20, 5


def shares_of(curves: Curves, policy: Policy, t: int) -> Tensor:
    """The share of stage ``t``'s patients on each arm."""
    stage = curves.cohort.stages[t]
    given, weight = stage.arm if policy is None else policy[t], curves.rows.weight[stage.index]
    totals = weight @ given if given.ndim == 2 else weighted_counts(given, weight, stage.n_arms)
    return totals / totals.sum().clamp(min=torch.finfo(totals.dtype).tiny)


def lottery(curves: Curves, rule: list[Tensor]) -> list[Tensor]:
    """The rule's own shares, drawn at random, which cost the same."""
    shares = shares_of(curves, rule, 0)
    return rule if int(shares.count_nonzero()) == 1 else [shares.expand(len(rule[0]), -1)]


def rivals(curves: Curves, rule: list[Tensor], *, with_lottery: bool) -> dict[str, Policy]:
    """The rule, and all that it is set beside."""
    stages = curves.cohort.stages
    policies: dict[str, Policy] = {RULE: rule}
    for sequence in product(*(range(stage.n_arms) for stage in stages)):
        name = " then ".join(str(stage.arms[code]) for stage, code in zip(stages, sequence, strict=True))
        policies[f"everyone on {name}"] = [torch.full_like(arm, code) for arm, code in zip(rule, sequence, strict=True)]
    if with_lottery:
        policies[LOTTERY] = lottery(curves, rule)
    return {**policies, OBSERVED: None}


def _followers(curves: Curves, policy: Policy) -> int:
    return int(((curves.path_weights(policy) * curves.rows.weight) > 0).sum())


def quantiles(curves: Curves, policies: dict[str, Policy], tau: float, *, needed: bool = True) -> dict[str, Quantile]:
    """Each policy's quantile. One that is ``needed``, and that the data cannot estimate, is an error."""
    for name, policy in policies.items():
        followers = _followers(curves, policy)
        if followers == 0 and curves.weighted:
            raise ValueError(f"No patient's care matched '{name}', so method='ipw' cannot value it. Use method='dr'.")
        if followers < _FEW_FOLLOWERS and policy is not None:
            warn(f"Only {followers} patients' care matched '{name}', so its interval is rough. Evaluate on more rows.")
    found = {name: curves.quantile(policy, tau) for name, policy in policies.items()}
    if needed and (beyond := [name for name, quantile in found.items() if math.isinf(quantile.value)]):
        end = float(curves.points[-1])
        survival = max(curves.survival(end, policies[name]) for name in beyond)
        raise ValueError(f"Under '{beyond[0]}': " + too_short(tau, end, survival, curves.rows.total))
    return found


def counted_category(curves: Curves, quantile: float) -> float | None:
    """The binary or ordinal value whose share "at or above" is reported: the rule's, unless that is the lowest."""
    outcome = curves.cohort.outcome
    if outcome.kind not in ("binary", "ordinal") or outcome.support is None or outcome.support.values is None:
        return None
    return max(outcome.support.bracket(quantile)[1], outcome.support.values[min(1, len(outcome.support.values) - 1)])


def tabulate(
    curves: Curves,
    policies: dict[str, Policy],
    found: dict[str, Quantile],
    costs: list[float] | None,
    category: float | None,
) -> pd.DataFrame:
    """A row per policy, the rule first. Every difference is the rule minus the row."""
    cohort, outcome, rule = curves.cohort, curves.cohort.outcome, policies[RULE]
    assert rule is not None
    finals = {"mean": curves.scorer.mean}
    if category is not None and outcome.support is not None:
        finals["risk" if outcome.kind == "binary" else "at_or_above"] = curves.final(
            outcome.support.bracket(category)[0]
        )
    averages = {
        measure: {name: curves.average(final, policy, retune=True) for name, policy in policies.items()}
        for measure, final in finals.items()
    }
    rows = {}
    for name, policy in policies.items():
        quantile, same = found[name], policy is not None and all(map(torch.equal, policy, rule))
        row: dict[str, Any] = {"value": quantile.value, "low": quantile.low, "high": quantile.high}
        if outcome.support is not None:
            row["ordinary"] = outcome.ordinary(quantile.value)
        difference = (0.0, 0.0, 0.0) if same else _quantile_difference(found[RULE], quantile)
        row.update(zip(("difference", "difference_low", "difference_high"), difference, strict=True))
        row["mean"] = averages["mean"][name].value
        for t, stage in enumerate(cohort.stages):
            where = f"stage {t} " if len(cohort.stages) > 1 else ""
            shares = zip(stage.arms, shares_of(curves, policy, t).tolist(), strict=True)
            row.update({f"share {where}on {arm}": share for arm, share in shares})
        for measure, own in averages.items():
            row.update(_with_limits(measure, own[RULE], own[name], same))
        if costs is not None:
            row["cost"] = float(np.dot(shares_of(curves, policy, 0).numpy(), costs))
        rows[name] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("rule")


def _quantile_difference(rule: Quantile, other: Quantile) -> tuple[float, float, float]:
    if math.isinf(rule.value) or math.isinf(other.value):  # Beyond follow-up, so nothing can be said.
        return 0.0 if rule.value == other.value else rule.value - other.value, -math.inf, math.inf
    return rule.value - other.value, *difference_interval(rule, other)


def _with_limits(measure: str, rule: Average, own: Average, same: bool) -> dict[str, float]:
    margin, gap = float(own.influence.norm()), 0.0 if same else rule.value - own.value
    paired = 0.0 if same else float((rule.influence - own.influence).norm())
    levels = np.array([own.value, own.value - margin, own.value + margin])
    numbers = [*(levels if measure == "mean" else levels.clip(0, 1)).tolist(), gap, gap - paired, gap + paired]
    suffixes = "", "_low", "_high", "_difference", "_difference_low", "_difference_high"
    return {measure + suffix: number for suffix, number in zip(suffixes, numbers, strict=True)}


def by_subgroup(
    curves: Curves,
    policies: dict[str, Policy],
    by: pd.Series,
    tau: float,
    costs: list[float] | None,
    category: float | None,
) -> pd.DataFrame:
    """The table within each level of ``by``. Limits are infinite where too few patients bear on them."""
    tables = {}
    for level in by.cat.categories:
        rows = curves.rows.restricted(torch.from_numpy((by == level).to_numpy(copy=True)))
        if rows.clusters is not None and rows.n_independent == 1:  # The interval is then for this group's patients.
            rows = replace(rows, clusters=None)
        part = curves.within(rows)
        found = {name: part.quantile(policy, tau) for name, policy in policies.items()}
        table = tabulate(part, policies, found, costs, category).assign(patients=rows.n_fitted)
        thin = pd.Series({name: _followers(part, policy) < _LEAST_FOLLOWERS for name, policy in policies.items()})
        for end, limit in (("low", -math.inf), ("high", math.inf)):
            for column in table.columns[table.columns.str.fullmatch(rf"(\w+_)?{end}")]:
                paired = "difference" in column
                table.loc[(thin | thin[RULE]) & (table[column] != 0) if paired else thin, column] = limit
        tables[level] = table
    return pd.concat(tables, names=[by.name, "rule"])


def survival_curves(curves: Curves, policies: dict[str, Policy], found: dict[str, Quantile]) -> pd.DataFrame:
    """P(Y > threshold) under each policy."""
    survival = {}
    for name, policy in policies.items():
        curves.survival(min(found[name].value, float(curves.points[-1])), policy, retune=True)
        survival[name] = [curves.survival(threshold, policy) for threshold in threshold_grid(curves).tolist()]
    return pd.DataFrame(survival, index=pd.Index(threshold_grid(curves), name="threshold"))


def threshold_grid(curves: Curves) -> NDArray[np.float64]:
    points, outcome = curves.points, curves.cohort.outcome
    if len(points) <= len(_CURVE_LEVELS):
        return points
    masses = [mass.value for mass in outcome.masses]
    followed = outcome.ordered[(outcome.ordered <= points[-1]) & ~np.isin(outcome.ordered, masses)]
    return np.union1d(np.quantile(followed, _CURVE_LEVELS, method="lower"), masses)
