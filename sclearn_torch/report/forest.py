"""The page's main forest plots, as positions for their template. They are HTML, so they stay legible at any width."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sclearn_torch.evaluation.estimates.competing_causes import Trade
from sclearn_torch.evaluation.estimates.intervals import Interval
from sclearn_torch.report.remarks import rounding_of_a_trade
from sclearn_torch.report.rounding import Rounding, decimals_for
from sclearn_torch.report.verdict import Contrast, Verdict

# The space beyond the outermost finite limit, as a share of the range that is drawn.
_PADDING = 0.06
# The axis has at most this many steps between its ticks. On a phone this many characters fit along it.
_MOST_STEPS = 6
_CHARACTERS = 36


class ForestRow(NamedTuple):
    """One difference. ``point``, ``low`` and ``high`` are positions, as percentages of the plot's width."""

    label: str
    numbers: str
    point: float
    low: float
    high: float


class Forest(NamedTuple):
    """``zero`` is the position of no difference, and ``ticks`` maps each label of the axis to its position.

    ``left`` and ``right`` say what each side of zero means.
    """

    title: str
    rows: list[ForestRow]
    zero: float
    ticks: dict[str, float]
    left: str
    right: str


def forests_of(verdict: Verdict) -> list[Forest]:
    """Plot any trade between causes, and then the differences that the verdict rests on."""
    trade = verdict.context.trade_estimates
    forests = [] if trade is None else [_of_a_trade(trade, verdict)]
    if contrasts := verdict.contrasts():
        forests.append(_of_contrasts(contrasts, verdict))
    return forests


def _of_contrasts(contrasts: list[Contrast], verdict: Verdict) -> Forest:
    differences = [(verdict.label(contrast), contrast.difference) for contrast in contrasts]
    unit = f", in{verdict.unit}" if verdict.unit else ""
    smoothed = "smoothed " if verdict.context.measures.is_smoothed(verdict.measure) else ""
    subject = f"{smoothed}{verdict.measure.subject}"
    title = f"Differences in the {subject}{unit}, with {verdict.confidence:.0%} confidence intervals"
    sides = ["favours the first named", "favours the second named"]
    left, right = reversed(sides) if verdict.measure.sign > 0 else sides
    return _forest(title, differences, verdict.rounding, left, right)


def _of_a_trade(trade: Trade, verdict: Verdict) -> Forest:
    """Neither side favours a policy here, because the event of interest may be a good one."""
    causes = trade.causes
    time = causes.of_interest.outcome.time_in_words(causes.of_interest.time)
    title = (
        f"Differences in the {'chance' if causes.is_wished_for else 'risk'} of an event by {time}, by cause "
        f"({verdict.minus(*trade.stated_order)}), in percentage points, with "
        f"{verdict.confidence:.0%} confidence intervals"
    )
    sides = ["rarer with the first named", "commoner with the first named"]
    return _forest(title, trade.stated_differences(), rounding_of_a_trade(trade), *sides)


def _forest(title: str, differences: list[tuple[str, Interval]], rounding: Rounding, left: str, right: str) -> Forest:
    """Place labelled ``differences`` on one axis, which includes zero. An infinite limit runs to the edge."""
    values = np.append([difference for _, difference in differences], 0.0)
    finite = values[np.isfinite(values)]
    padding = _PADDING * np.ptp(finite) or 1.0
    edges = (finite.min() - padding, finite.max() + padding)

    def position(value: float) -> float:
        return round(float(np.interp(value, edges, (0, 100))), 1)

    rows = [
        ForestRow(label, rounding.difference_with_limits(difference), *map(position, difference))
        for label, difference in differences
    ]
    scale = 100 if rounding.is_share else 1  # Differences of shares are written in percentage points.
    marked = _ticks(scale * finite.min(), scale * finite.max())
    ticks = {label: position(value / scale) for label, value in marked.items()}
    return Forest(title, rows, position(0.0), ticks, left, right)


def _ticks(low: float, high: float) -> dict[str, float]:
    """Return round numbers from ``low`` to ``high``, keyed by their labels. Their step is 1, 2 or 5 times 10^k."""
    if low == high:
        return {"0": 0.0}
    power = 10.0 ** math.floor(math.log10((high - low) / _MOST_STEPS))
    for step in (factor * power for factor in (1, 2, 5, 10, 20, 50)):
        values = [step * multiple for multiple in range(math.ceil(low / step), math.floor(high / step) + 1)]
        decimals = decimals_for(step, digits=1)
        ticks = {f"{value:,.{decimals}f}" if value else "0": value for value in values}
        if (high - low) / step <= min(_MOST_STEPS, _CHARACTERS / max(map(len, ticks))):
            break
    return ticks
