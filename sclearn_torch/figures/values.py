"""Figures of what rules are worth."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from sclearn_torch.figures.style import arm_colour, text
from sclearn_torch.rules.names import LOTTERY, OBSERVED, RULE
from sclearn_torch.runtime.display import number


def policy_style(name: str, position: int) -> dict[str, Any]:
    """Single arms follow the rule in an evaluation, and keep the colours that they have in the other figures."""
    special: dict[str, dict[str, Any]] = {
        RULE: {"color": "black"},
        LOTTERY: {"color": "0.3", "linestyle": ":"},
        OBSERVED: {"color": "0.5", "linestyle": "--"},
    }
    return {"label": text(name), **special.get(name, {"color": arm_colour(max(position - 1, 0))})}


def draw_curves(ax: Axes, curves: pd.DataFrame, tau: float, outcome: str, *, discrete: bool) -> None:
    for position, (name, curve) in enumerate(curves.items()):
        # The rule is a broad band beneath the rest, so that an arm which it equals shows within it.
        band = {"linewidth": 7, "alpha": 0.3} if name == RULE else {"marker": "." if discrete else ""}
        # Doubly robust estimates need not be monotone; sorting them is the usual rearrangement.
        ax.plot(curve.index, np.sort(curve.clip(0, 1).to_numpy())[::-1], **policy_style(str(name), position), **band)
    ax.axhline(1 - tau, color="0.6", linewidth=0.8, label=f"level of the {tau:g}-quantile")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel=text(outcome), ylabel="patients above this value", ylim=(0, 1.02), title="Outcome under each rule")
    ax.legend()


def draw_intervals(ax: Axes, rows: pd.DataFrame, label: str, title: str, *, zero: bool, shares: bool) -> None:
    """``rows`` has an estimate and two limits each. An infinite limit runs to the edge."""
    estimate, low, high = rows.to_numpy(dtype=float).T
    finite = np.append(rows.to_numpy(dtype=float), [0.0] * zero)
    finite = finite[np.isfinite(finite)]
    room = 0.08 * np.ptp(finite) or 1.0
    edges, places = (finite.min() - room, finite.max() + room), np.arange(len(rows))
    if zero:
        ax.axvline(0, color="0.6", linewidth=1)
    ax.hlines(places, low.clip(*edges), high.clip(*edges), color="black")
    ax.plot(estimate, places, "o", color="black")
    ax.set_yticks(places, [text(name) for name in rows.index])
    if shares:
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlim=edges, ylim=(len(rows) - 0.5, -0.5), xlabel=text(label), title=text(title))


def draw_budget_curve(ax: Axes, curve: pd.DataFrame, outcome: str) -> None:
    """A binary outcome is drawn as its risk."""
    curve, risk = curve.sort_index(), "risk" in curve
    value, low, high = (
        curve[name] for name in (("risk", "risk_low", "risk_high") if risk else ("value", "low", "high"))
    )
    ax.fill_between(curve.index, low, high.where(np.isfinite(high), value), color="0.88")
    ax.plot(curve.index, value, marker="o", **policy_style(RULE, 0))
    ax.plot(curve.index, value - curve["risk_difference" if risk else "difference"], **policy_style(LOTTERY, 0))
    if risk:
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    measure = f"risk of {outcome}" if risk else f"{curve.attrs['tau']:g}-quantile of {outcome}"
    title = f"Value against budget, with {curve.attrs['confidence']:.0%} intervals"
    ax.set(xlabel="budget per patient", ylabel=text(measure), title=title)
    ax.legend()


def draw_tradeoff(ax: Axes, curve: pd.DataFrame, outcome: str) -> None:
    ax.hlines(curve["mean"], curve["low"], curve["high"].where(np.isfinite(curve["high"]), curve["value"]), "0.8")
    ax.vlines(curve["value"], curve["mean_low"], curve["mean_high"], "0.8")
    ax.plot(curve["value"], curve["mean"], color="0.4")
    for floor, (value, mean) in curve[["value", "mean"]].iterrows():
        ax.scatter(value, mean, zorder=3, label=text("no floor" if floor is None else f"floor {number(floor)}"))
    ax.legend()
    title = f"What a floor costs, with {curve.attrs['confidence']:.0%} intervals"
    ax.set(xlabel=text(f"{curve.attrs['tau']:g}-quantile of {outcome}"), ylabel=text(f"mean of {outcome}"), title=title)
