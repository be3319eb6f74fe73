"""Figures of a rule and of the study that it came from."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from sclearn_torch.classification.trees.decision import TreeDecision
from sclearn_torch.report.figures.style import arm_colour, legend_below, text
from sclearn_torch.rules.fitted import Rule

MOST_BARS = 20


def draw_overlap(ax: Axes, arms: list[Any], overlap: list[list[list[int]]], code: int) -> None:
    """Draw histograms of the propensity for arm ``code``, one for each arm received."""
    for number, (label, counts) in enumerate(zip(arms, overlap[code], strict=True)):
        edges = np.linspace(0, 1, len(counts) + 1)
        ax.stairs(counts, edges, fill=True, alpha=0.45, color=arm_colour(number), label=text(f"received {label}"))
    ax.set(xlabel=text(f"chance of arm {arms[code]}"), ylabel="patients", xlim=(0, 1), title="Propensity overlap")
    legend_below(ax)


def draw_balance(ax: Axes, differences: pd.DataFrame, negligible: float) -> None:
    """Draw the absolute standardised differences (a Love plot), for the covariates with the largest ones."""
    sizes = differences.abs()
    shown = sizes.loc[sizes.max(axis=1).nlargest(MOST_BARS).index].sort_values(sizes.columns[0])
    places = np.arange(len(shown))
    ax.hlines(places, 0, shown.max(axis=1), color="0.9", zorder=0)
    styles: list[dict[str, Any]] = [
        {"marker": "o", "color": "0.4", "fillstyle": "none", "label": "before weighting"},
        {"marker": "o", "color": "black", "label": "after weighting"},
        {"marker": "x", "color": "C2", "label": "after, where supported"},
    ]
    for (_, column), style in zip(shown.items(), styles, strict=False):
        ax.plot(column, places, linestyle="", clip_on=False, **style)
    ax.axvline(negligible, color="C3", linestyle="--", linewidth=1)
    ax.set_yticks(places, [text(name) for name in shown.index], fontsize=9)
    some = f": the {len(shown)} largest of {len(sizes)}" if len(shown) < len(sizes) else ""
    ax.set(xlabel="absolute standardised difference", xlim=(0, None), title=f"Balance between arms{some}")
    legend_below(ax)


def draw_importance(ax: Axes, rule: Rule) -> None:
    shares = pd.Series(rule.importance, index=rule.encoder.names).nlargest(MOST_BARS)[::-1]
    ax.barh(range(len(shares)), shares, tick_label=[text(name) for name in shares.index], color="0.4")
    if not shares.any():
        ax.text(0.5, 0.5, "The rule gives everyone the same arm", ha="center", transform=ax.transAxes)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    measure = "share of the questions asked" if isinstance(rule.decision, TreeDecision) else "share of the gradient"
    ax.set(xlabel=measure, xlim=(0, 1.05 * shares.max() or 1), title="Variable importance")
