"""Plots of a rule and its evaluation. Each draws on ``ax``, or on a new figure, and returns the ``Axes``."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sclearn_torch.classification.decision import winners
from sclearn_torch.data.arms import MAX_ARMS, encode_arms
from sclearn_torch.data.inputs import as_series, check_indexes, listed
from sclearn_torch.estimators.base import Learner
from sclearn_torch.evaluation.balance import NEGLIGIBLE
from sclearn_torch.evaluation.result import Evaluation
from sclearn_torch.figures import rules, values
from sclearn_torch.figures.style import arm_colour, text
from sclearn_torch.rules.fitted import Fit

# isort: split
import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

__all__ = [
    "balance",
    "decision_boundary",
    "mean_against_quantile",
    "outcome_curves",
    "propensity_overlap",
    "search_path",
    "tree",
    "value_across_budget",
    "value_across_tau",
    "variable_importance",
]

_GRID = 200
_MOST_POINTS = 1500
# A column with no more values than this would pile patients up, so it is chosen last and its points are spread out.
_FEW_VALUES, _JITTER = 12, 0.2


def search_path(model: Any, *, ax: Axes | None = None) -> Axes:
    """The threshold tried at each step, within the interval that was still open."""
    fit = _fit_of(model)
    if fit.mean is not None:
        raise ValueError("search_path is for a search over thresholds, which MeanLearner has not. See its history_.")
    ax = _axes(ax)
    history = pd.DataFrame(fit.history)
    if "lower" in history:
        ax.vlines(history["step"], history["lower"], history["upper"], "0.8", linewidth=8, label="interval searched")
    ax.plot(history["step"], history["threshold"], "o-", color="black", label="threshold")
    ax.axhline(fit.quantile, color="C3", linestyle="--", label="final estimate (in-sample)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(
        xlabel="step",
        ylabel=text(fit.outcome_name or "outcome"),
        xlim=(0.5, len(history) + 0.5),
        title=f"Search for the {fit.tau:g}-quantile",
    )
    ax.legend()
    return ax


def decision_boundary(
    model: Any,
    X: Any,
    columns: Iterable[str] | None = None,
    *,
    treatment: Any = None,
    stage: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The recommended arm over two numeric columns, the others held at their median or commonest value.

    ``columns`` are by default the two most important of those with many values.
    Patients are coloured by ``treatment`` if it is given, else by
    their own recommendation, which also depends on their other columns.
    """
    rule = _fit_of(model, stage).rules[stage]
    frame, device = rule.select(X), model._prediction_device
    numeric = [column.name for column in rule.encoder.columns if column.levels is None and column.features]
    numeric = [name for name in numeric if name not in rule.flags]
    importance = dict(zip(rule.encoder.names, rule.importance, strict=True))
    counts = frame[numeric].nunique()
    ranked = sorted(numeric, key=lambda name: (counts[name] <= _FEW_VALUES, -importance[name], -counts[name]))[:2]
    pair = [name for name in numeric if name in ranked] if columns is None else list(columns)
    if len(set(pair)) != 2 or len(pair) != 2 or not set(pair) <= set(numeric):
        raise ValueError(
            f"columns must name two of the rule's numeric columns: {listed(numeric, 20) or 'it has none'}."
        )
    points = frame[pair].apply(pd.to_numeric).to_numpy(dtype=float, na_value=np.nan, copy=True)
    for axis in (axis for axis, name in enumerate(pair) if 1 < counts[name] <= _FEW_VALUES):
        gap = np.nanmin(np.diff(np.unique(points[:, axis])))
        points[:, axis] += _JITTER * gap * np.random.default_rng(axis).uniform(-1, 1, len(points))
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    margin = np.where(high > low, 0.04 * (high - low), 0.5)
    low, high = low - margin, high + margin
    across, up = np.meshgrid(*np.linspace(low, high, _GRID).T)
    typical = {
        name: pd.to_numeric(column).astype(float).quantile(interpolation="lower")
        if name in numeric
        else next(iter(column.mode()), np.nan)
        for name, column in frame.items()
    }
    grid = pd.DataFrame({**typical, pair[0]: across.ravel(), pair[1]: up.ravel()})
    colours = to_rgba_array([arm_colour(code) for code in range(len(rule.arms))])
    regions = colours[winners(rule.margins(grid, device, checked=False)).numpy().reshape(across.shape)]

    shown = np.linspace(0, len(frame) - 1, min(len(frame), _MOST_POINTS)).astype(int)
    if treatment is None:
        codes = winners(rule.margins(frame.iloc[shown], device)).numpy()
    else:
        check_indexes(len(frame), X=X, treatment=treatment)
        codes = encode_arms(as_series(treatment, "treatment", len(frame)), rule.labels, "treatment")[shown]
    ax = _axes(ax)
    ax.imshow(regions, origin="lower", extent=(low[0], high[0], low[1], high[1]), aspect="auto", alpha=0.22)
    ax.scatter(points[shown, 0], points[shown, 1], c=colours[codes], s=9, linewidths=0)
    ax.legend(handles=[Patch(color=arm_colour(code), label=text(f"arm {arm}")) for code, arm in enumerate(rule.arms)])
    title = "Recommended arm" + ("" if treatment is None else " (shading) and arm received (points)")
    ax.set(xlabel=text(pair[0]), ylabel=text(pair[1]), title=title)
    return ax


def outcome_curves(result: Evaluation, *, ax: Axes | None = None) -> Axes:
    """The share of patients above each outcome value, under the rule, each single arm and the observed care."""
    _require_evaluations([result])
    ax, discrete = _axes(ax), "ordinary" in result.to_frame()
    values.draw_curves(ax, result.curves, result.tau, result._context.outcome_name, discrete=discrete)
    return ax


def value_across_tau(results: Iterable[Evaluation] | Mapping[Any, Evaluation], *, ax: Axes | None = None) -> Axes:
    """Each rule's quantile with its interval, from one evaluation per level of tau."""
    results = [results] if isinstance(results, Evaluation) else results
    ordered = list(results.values() if isinstance(results, Mapping) else results)
    _require_evaluations(ordered)
    ordered.sort(key=lambda result: result.tau)
    taus, ax = np.array([result.tau for result in ordered]), _axes(ax)
    table = pd.concat([result.to_frame().assign(tau=result.tau) for result in ordered])
    names = table.index.unique()
    spacing = 0.3 * np.diff(np.unique([0, *taus, 1])).min() / len(names)
    for number, name in enumerate(names):
        rows, style = table.loc[[name]], values.policy_style(name, number)
        at = rows["tau"] + spacing * (number - (len(names) - 1) / 2)
        ax.plot(at, rows["value"], marker="o", **{**style, "linestyle": ""})
        finite = np.isfinite(rows["high"])
        ax.vlines(at, rows["low"], rows["high"].where(finite, rows["value"]), style["color"])
        # A limit beyond follow-up is drawn as an arrowhead.
        ax.plot(at[~finite], rows["value"][~finite], marker=10, markersize=12, linestyle="", color=style["color"])
    title = f"Value with {ordered[0].confidence:.0%} intervals"
    ax.set(
        xlabel="quantile level (tau)",
        ylabel=text(f"quantile of {ordered[0]._context.outcome_name}"),
        xticks=taus,
        title=title,
    )
    ax.legend()
    return ax


def propensity_overlap(model: Any, arm: Any = None, *, stage: int = 0, ax: Axes | None = None) -> Axes:
    """The chance of ``arm`` (by default the last), among the patients who received each arm."""
    rule = _fit_of(model, stage).rules[stage]
    if arm is not None and arm not in rule.arms:
        raise ValueError(f"arm must be one of {listed(rule.arms, MAX_ARMS)}, not {arm!r}.")
    rules.draw_overlap(ax := _axes(ax), rule.arms, rule.overlap, -1 if arm is None else rule.arms.index(arm))
    return ax


def balance(result: Evaluation, *, stage: int = 0, ax: Axes | None = None) -> Axes:
    """Standardised differences between the arms before and after weighting, for the twenty largest."""
    _require_evaluations([result])
    stages = result._context.stages
    if stage not in range(len(stages)):
        raise ValueError(f"stage must be a whole number from 0 to {len(stages) - 1}, not {stage!r}.")
    if (found := stages[stage].balance) is None:
        raise ValueError("balance is for an estimated propensity. Evaluate without propensity= to see it.")
    rules.draw_balance(ax := _axes(ax), found.differences, NEGLIGIBLE)
    return ax


def variable_importance(model: Any, *, stage: int = 0, ax: Axes | None = None) -> Axes:
    """Each column's share of ``variable_importance_``, for the twenty largest."""
    rule = _fit_of(model, stage).rules[stage]
    rules.draw_importance(ax := _axes(ax), rule)
    return ax


def tree(model: Any, *, ax: Axes | None = None) -> Axes:
    """A ``TreeLearner``'s tree as a diagram, with each leaf's arm and share of patients."""
    rule = _fit_of(model).rules[0]
    rules.draw_tree(ax := _axes(ax), rule)
    return ax


def value_across_budget(curve: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """What ``budget_curve`` returns: the rule's value with its interval, beside the lottery's."""
    outcome = _outcome_of(curve, "budget", "budget_curve")
    values.draw_budget_curve(ax := _axes(ax), curve, outcome)
    return ax


def mean_against_quantile(curve: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """What ``tradeoff_curve`` returns: the mean that each floor leaves, against the quantile that it gives."""
    outcome = _outcome_of(curve, "floor", "tradeoff_curve")
    values.draw_tradeoff(ax := _axes(ax), curve, outcome)
    return ax


def _outcome_of(curve: Any, index: str, function: str) -> str:
    if not isinstance(curve, pd.DataFrame) or curve.index.name != index or "tau" not in curve.attrs:
        raise ValueError(f"This plot takes what {function} returns. Call that first.")
    return curve.attrs["outcome"] or "the outcome"


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _fit_of(model: Any, stage: int = 0) -> Fit:
    if not isinstance(model, Learner):
        raise ValueError(f"model must be a fitted estimator of this library, not {type(model).__name__}.")
    model._stage(stage)
    return model._result


def _require_evaluations(results: list[Any]) -> None:
    if not results or not all(isinstance(result, Evaluation) for result in results):
        raise ValueError("This plot takes what evaluate or cross_evaluate returns. Call one of them first.")
