"""Plots of a rule and its evaluation. Each draws on ``ax``, or on a new figure, and returns the ``Axes``."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sclearn_torch.classification.decision import winners
from sclearn_torch.data.arms import encode_arms
from sclearn_torch.data.inputs import as_series, check_indexes, listed
from sclearn_torch.estimators.base import Learner
from sclearn_torch.evaluation.names import OBSERVED, RULE
from sclearn_torch.evaluation.result import Evaluation
from sclearn_torch.rules.fitted import Fit

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import to_rgba_array
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator, PercentFormatter
except ImportError:
    raise ImportError("Plots need the 'plot' extra: pip install matplotlib") from None

__all__ = [
    "decision_boundary",
    "outcome_curves",
    "propensity_overlap",
    "search_path",
    "value_across_tau",
    "variable_importance",
]

_GRID = 200
_MOST_POINTS = 1500
_MOST_BARS = 20


def search_path(model: Any, *, ax: Axes | None = None) -> Axes:
    """The threshold tried at each step, within the interval that was still open."""
    fit, ax = _fit_of(model), _axes(ax)
    history = pd.DataFrame(fit.history)
    if "lower" in history:
        ax.vlines(history["step"], history["lower"], history["upper"], "0.8", linewidth=8, label="interval searched")
    ax.plot(history["step"], history["threshold"], "o-", color="black", label="threshold")
    ax.axhline(fit.quantile, color="C3", linestyle="--", label="final estimate (in-sample)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(
        xlabel="step", ylabel="outcome", xlim=(0.5, len(history) + 0.5), title=f"Search for the {fit.tau:g}-quantile"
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

    ``columns`` are by default the two most important. Patients are coloured by ``treatment`` if it is given, else by
    their own recommendation, which also depends on their other columns.
    """
    rule = _fit_of(model, stage).rules[stage]
    frame, device = rule.encoder.select(X), model._prediction_device
    numeric = [column.name for column in rule.encoder.columns if column.levels is None and column.features]
    ranked = pd.Series(rule.importance, index=rule.encoder.names)[numeric].nlargest(2).index
    pair = [name for name in numeric if name in ranked] if columns is None else list(columns)
    if len(set(pair)) != 2 or len(pair) != 2 or not set(pair) <= set(numeric):
        raise ValueError(
            f"columns must name two of the rule's numeric columns: {listed(numeric, 20) or 'it has none'}."
        )
    points = frame[pair].apply(pd.to_numeric).to_numpy(dtype=float, na_value=np.nan)
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    margin = np.where(high > low, 0.04 * (high - low), 0.5)
    low, high = low - margin, high + margin
    across, up = np.meshgrid(*np.linspace(low, high, _GRID).T)
    typical = {
        name: pd.to_numeric(values).astype(float).median() if name in numeric else next(iter(values.mode()), np.nan)
        for name, values in frame.items()
    }
    grid = pd.DataFrame({**typical, pair[0]: across.ravel(), pair[1]: up.ravel()})
    colours = to_rgba_array([f"C{code}" for code in range(len(rule.arms))])
    regions = colours[winners(rule.margins(grid, device)).numpy().reshape(across.shape)]

    shown = np.linspace(0, len(frame) - 1, min(len(frame), _MOST_POINTS)).astype(int)
    if treatment is None:
        codes = winners(rule.margins(frame.iloc[shown], device)).numpy()
    else:
        check_indexes(len(frame), X=X, treatment=treatment)
        codes = encode_arms(as_series(treatment, "treatment", len(frame)), rule.labels, "treatment")[shown]
    ax = _axes(ax)
    ax.imshow(regions, origin="lower", extent=(low[0], high[0], low[1], high[1]), aspect="auto", alpha=0.22)
    ax.scatter(points[shown, 0], points[shown, 1], c=colours[codes], s=9, linewidths=0)
    ax.legend(handles=[Patch(color=f"C{code}", label=_text(f"arm {arm}")) for code, arm in enumerate(rule.arms)])
    title = "Recommended arm" + ("" if treatment is None else " (shading) and arm received (points)")
    ax.set(xlabel=_text(pair[0]), ylabel=_text(pair[1]), title=title)
    return ax


def outcome_curves(result: Evaluation, *, ax: Axes | None = None) -> Axes:
    """The share of patients above each outcome value, under the rule, each single arm and the observed care."""
    _require_evaluations([result])
    ax, discrete = _axes(ax), "ordinary" in result.to_frame()
    for number, (name, curve) in enumerate(result.curves.items()):
        # Doubly robust estimates need not be monotone; sorting them is the usual rearrangement.
        shares = np.sort(curve.clip(0, 1).to_numpy())[::-1]
        ax.plot(curve.index, shares, marker="." if discrete else "", **_style(str(name), number))
    ax.axhline(1 - result.tau, color="0.6", linewidth=0.8, label=f"level of the {result.tau:g}-quantile")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel="outcome", ylabel="patients above this outcome", ylim=(0, 1.02), title="Outcome under each rule")
    ax.legend()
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
        rows, style = table.loc[[name]], _style(name, number)
        at = rows["tau"] + spacing * (number - (len(names) - 1) / 2)
        ax.plot(at, rows["value"], marker="o", **{**style, "linestyle": ""})
        finite = np.isfinite(rows["high"])
        ax.vlines(at, rows["low"], rows["high"].where(finite, rows["value"]), style["color"])
        # A limit beyond follow-up is drawn as an arrowhead.
        ax.plot(at[~finite], rows["value"][~finite], marker=10, markersize=12, linestyle="", color=style["color"])
    title = f"Value with {ordered[0].confidence:.0%} intervals"
    ax.set(xlabel="quantile level (tau)", ylabel="quantile of the outcome", xticks=taus, title=title)
    ax.legend()
    return ax


def propensity_overlap(model: Any, arm: Any = None, *, stage: int = 0, ax: Axes | None = None) -> Axes:
    """The chance of ``arm`` (by default the last), among the patients who received each arm."""
    rule = _fit_of(model, stage).rules[stage]
    if arm is not None and arm not in rule.arms:
        raise ValueError(f"arm must be one of {listed(rule.arms, 10)}, not {arm!r}.")
    code, ax = -1 if arm is None else rule.arms.index(arm), _axes(ax)
    for number, (label, counts) in enumerate(zip(rule.arms, rule.overlap[code], strict=True)):
        edges = np.linspace(0, 1, len(counts) + 1)
        ax.stairs(counts, edges, fill=True, alpha=0.45, color=f"C{number}", label=_text(f"received {label}"))
    ax.set(xlabel=_text(f"chance of arm {rule.arms[code]}"), ylabel="patients", xlim=(0, 1), title="Propensity overlap")
    ax.legend()
    return ax


def variable_importance(model: Any, *, stage: int = 0, ax: Axes | None = None) -> Axes:
    """Each column's share of the decision function's gradient, for the twenty largest."""
    rule = _fit_of(model, stage).rules[stage]
    shares, ax = pd.Series(rule.importance, index=rule.encoder.names).nlargest(_MOST_BARS)[::-1], _axes(ax)
    ax.barh(range(len(shares)), shares, tick_label=[_text(name) for name in shares.index], color="0.4")
    if not shares.any():
        ax.text(0.5, 0.5, "The rule gives everyone the same arm", ha="center", transform=ax.transAxes)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set(xlabel="share of the gradient", xlim=(0, 1.05 * shares.max() or 1), title="Variable importance")
    return ax


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _text(label: str) -> str:
    """Matplotlib reads what stands between dollar signs as mathematics."""
    return label.replace("$", r"\$")


def _style(name: str, number: int) -> dict[str, Any]:
    """Single arms follow the rule in an evaluation, and keep the colours that they have in the other plots."""
    special: dict[str, dict[str, Any]] = {
        RULE: {"color": "black", "linewidth": 2.2, "zorder": 3},
        OBSERVED: {"color": "0.5", "linestyle": "--"},
    }
    return {"label": _text(name), **special.get(name, {"color": f"C{max(number - 1, 0)}"})}


def _fit_of(model: Any, stage: int = 0) -> Fit:
    if not isinstance(model, Learner):
        raise ValueError(f"model must be a fitted estimator of this library, not {type(model).__name__}.")
    model._stage(stage)
    return model._result


def _require_evaluations(results: list[Any]) -> None:
    if not results or not all(isinstance(result, Evaluation) for result in results):
        raise ValueError("This plot takes what evaluate or cross_evaluate returns. Call one of them first.")
