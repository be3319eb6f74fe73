"""The table of a rule and its rivals; in all patients, or within subgroups."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from sclearn_torch.evaluation.curves import Average, Curves, Policy, Quantile, difference_interval
from sclearn_torch.evaluation.rivals import cost_of, lottery, same_policy
from sclearn_torch.rules.names import LOTTERY, RULE
from sclearn_torch.runtime.devices import weighted_counts
from sclearn_torch.runtime.reporting import warn
from sclearn_torch.scores.censored import too_short

_CURVE_LEVELS = np.linspace(0.01, 0.99, 41)
# With fewer patients whose care matched a policy, a normal interval is rough; with fewer than the second, no guide.
_FEW_FOLLOWERS, _LEAST_FOLLOWERS = 20, 5
_Estimate = TypeVar("_Estimate", Quantile, Average)
# An estimate and its limits.
_Interval = tuple[float, float, float]


def shares_of(curves: Curves, policy: Policy, t: int) -> Tensor:
    """The share of stage ``t``'s patients on each arm."""
    stage = curves.cohort.stages[t]
    given, weight = stage.arm if policy is None else policy[t], curves.rows.weight[stage.index]
    totals = weight @ given if given.ndim == 2 else weighted_counts(given, weight, stage.n_arms)
    return totals / totals.sum().clamp(min=torch.finfo(totals.dtype).tiny)


def _followers(curves: Curves, policy: Policy) -> int:
    return int(((curves.path_weights(policy) * curves.rows.weight) > 0).sum())


def quantiles(curves: Curves, policies: dict[str, Policy], tau: float, needed: Collection[str]) -> dict[str, Quantile]:
    """Each policy's quantile. One that is ``needed``, and that lies beyond follow-up, is an error."""
    for name, policy in policies.items():
        followers = _followers(curves, policy)
        if followers == 0 and curves.weighted:
            raise ValueError(f"No patient's care matched '{name}', so method='ipw' cannot value it. Use method='dr'.")
        if followers < _FEW_FOLLOWERS and policy is not None:
            warn(f"Only {followers} patients' care matched '{name}', so its interval is rough. Evaluate on more rows.")
    found = {name: curves.quantile(policy, tau) for name, policy in policies.items()}
    if beyond := [name for name in needed if math.isinf(found[name].value)]:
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


class _Extremes(NamedTuple, Generic[_Estimate]):
    """An estimate; and the same if the outcomes without support are the lowest possible, or the highest."""

    estimate: _Estimate
    lowest: _Estimate
    highest: _Estimate


def _extremes(
    curves: Curves, estimate: _Estimate, share: float, again: Callable[[Curves], _Estimate]
) -> _Extremes[_Estimate]:
    if not share:
        return _Extremes(estimate, estimate, estimate)
    return _Extremes(estimate, again(curves.assuming("lowest")), again(curves.assuming("highest")))


def tabulate(
    curves: Curves, policies: dict[str, Policy], found: dict[str, Quantile], tau: float, category: float | None
) -> pd.DataFrame:
    """A row per policy, the rule first. Every difference is the rule minus the row."""
    cohort, outcome = curves.cohort, curves.cohort.outcome
    finals = {"mean": curves.scorer.mean}
    if category is not None and outcome.support is not None:
        finals["risk" if outcome.kind == "binary" else "at_or_above"] = curves.final(
            outcome.support.bracket(category)[0]
        )
    unsupported = {name: curves.unsupported_share(policy) for name, policy in policies.items()}
    extremes = {
        name: _extremes(curves, found[name], unsupported[name], partial(Curves.quantile, policy=policy, tau=tau))
        for name, policy in policies.items()
    }
    averages: dict[str, dict[str, _Extremes[Average]]] = {measure: {} for measure in finals}
    for (measure, final), (name, policy) in product(finals.items(), policies.items()):
        average = partial(Curves.average, final=final, policy=policy, retune=True)
        averages[measure][name] = _extremes(curves, average(curves), unsupported[name], average)
    rows = {}
    for name, policy in policies.items():
        same = same_policy(policy, policies[RULE])
        row: dict[str, Any] = {"value": found[name].value}
        row["low"] = min(quantile.low for quantile in extremes[name])
        row["high"] = max(quantile.high for quantile in extremes[name])
        if outcome.support is not None:
            row["ordinary"] = outcome.ordinary(found[name].value)
        difference = (0.0, 0.0, 0.0) if same else _difference(_quantile_difference, extremes[RULE], extremes[name])
        row.update(zip(("difference", "difference_low", "difference_high"), difference, strict=True))
        row["mean"] = averages["mean"][name].estimate.value
        for t, stage in enumerate(cohort.stages):
            where = f"stage {t} " if len(cohort.stages) > 1 else ""
            shares = zip(stage.arms, shares_of(curves, policy, t).tolist(), strict=True)
            row.update({f"share {where}on {arm}": share for arm, share in shares})
        for measure, own in averages.items():
            row.update(_with_limits(measure, own[RULE], own[name], same))
        if cohort.stages[0].costs is not None:
            row["cost"] = cost_of(curves, policy)
        row["unsupported"] = unsupported[name]
        rows[name] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("rule")


def _difference(
    compare: Callable[[_Estimate, _Estimate], _Interval], rule: _Extremes[_Estimate], other: _Extremes[_Estimate]
) -> _Interval:
    """The limits span the case that is worst for the rule and the case that is best."""
    gap, low, high = compare(rule.estimate, other.estimate)
    if rule.lowest is not rule.estimate or other.lowest is not other.estimate:
        low = min(low, compare(rule.lowest, other.highest)[1])
        high = max(high, compare(rule.highest, other.lowest)[2])
    return gap, low, high


def _quantile_difference(rule: Quantile, other: Quantile) -> _Interval:
    if math.isinf(rule.value) or math.isinf(other.value):  # Beyond the data, so nothing can be said.
        return 0.0 if rule.value == other.value else rule.value - other.value, -math.inf, math.inf
    return rule.value - other.value, *difference_interval(rule, other)


def _average_difference(rule: Average, other: Average) -> _Interval:
    gap = rule.value - other.value
    margin = float((rule.influence - other.influence).norm())
    return gap, gap - margin, gap + margin


def _with_limits(measure: str, rule: _Extremes[Average], own: _Extremes[Average], same: bool) -> dict[str, float]:
    low = min(average.value - float(average.influence.norm()) for average in own)
    high = max(average.value + float(average.influence.norm()) for average in own)
    levels = np.array([own.estimate.value, low, high])
    difference = (0.0, 0.0, 0.0) if same else _difference(_average_difference, rule, own)
    numbers = [*(levels if measure == "mean" else levels.clip(0, 1)).tolist(), *difference]
    suffixes = "", "_low", "_high", "_difference", "_difference_low", "_difference_high"
    return {measure + suffix: number for suffix, number in zip(suffixes, numbers, strict=True)}


def by_subgroup(
    curves: Curves, policies: dict[str, Policy], by: pd.Series, tau: float, category: float | None
) -> pd.DataFrame:
    """The table within each level of ``by``. Limits are infinite where too few patients bear on them."""
    tables = {}
    for level in by.cat.categories:
        rows = curves.rows.restricted(torch.from_numpy((by == level).to_numpy(copy=True)))
        if rows.clusters is not None and rows.n_independent == 1:  # The interval is then for this group's patients.
            rows = replace(rows, clusters=None)
        part = curves.within(rows)
        if LOTTERY in policies:
            policies = {**policies, LOTTERY: lottery(part, policies[RULE] or [])}
        found = {name: part.quantile(policy, tau) for name, policy in policies.items()}
        table = tabulate(part, policies, found, tau, category).assign(patients=rows.n_fitted)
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
