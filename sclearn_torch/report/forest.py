"""The page's main forest plot, as positions for its template. It is HTML, so it stays legible at any width."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sclearn_torch.report.rounding import decimals_for
from sclearn_torch.report.verdict import Verdict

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

    ``left`` and ``right`` say which policy each side favours.
    """

    title: str
    rows: list[ForestRow]
    zero: float
    ticks: dict[str, float]
    left: str
    right: str


def forest_of(verdict: Verdict) -> Forest | None:
    """Plot the differences that the verdict rests on. An infinite limit runs to the edge."""
    contrasts = verdict.contrasts()
    if not contrasts:
        return None
    values = np.append([contrast.difference for contrast in contrasts], 0.0)
    finite = values[np.isfinite(values)]
    padding = _PADDING * np.ptp(finite) or 1.0
    edges = (finite.min() - padding, finite.max() + padding)

    def position(value: float) -> float:
        return round(float(np.interp(value, edges, (0, 100))), 1)

    rows = [
        ForestRow(
            verdict.label(contrast),
            verdict.rounding.difference_with_limits(contrast.difference),
            *map(position, contrast.difference),
        )
        for contrast in contrasts
    ]
    scale = 100 if verdict.rounding.is_share else 1  # Differences of shares are written in percentage points.
    marked = _ticks(scale * finite.min(), scale * finite.max())
    ticks = {label: position(value / scale) for label, value in marked.items()}
    unit = f", in{verdict.unit}" if verdict.unit else ""
    title = f"Differences in the {verdict.measure.subject}{unit}, with {verdict.confidence:.0%} confidence intervals"
    sides = ["favours the first named", "favours the second named"]
    return Forest(title, rows, position(0.0), ticks, *(reversed(sides) if verdict.measure.sign > 0 else sides))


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
