"""A region in the user's own columns and units, with its cuts moved to round numbers."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from sclearn_torch.data.columns import Column
from sclearn_torch.data.encoder import Encoder
from sclearn_torch.support.evidence import Patients
from sclearn_torch.support.regions import Condition, Region, inside

# Standardised values closer than this are the same number, but for float32.
_SAME = 1e-5
# A cut has at most so many digits more than the column's spread calls for.
_MOST_DIGITS = 7
# A score is described by so many of its heaviest features.
_NAMED_FEATURES = 4


def in_words(region: Region, patients: Patients, encoder: Encoder) -> tuple[Region, str]:
    """A region that holds the same patients, and its description."""
    members = patients.x[inside(region, patients.x)]
    rounded = []
    phrases = []
    for condition in sorted(region, key=lambda each: each.features):
        if condition.is_score:
            phrase = _score_in_words(condition, encoder)
        else:
            own = float(condition.values(members).min()) if len(members) else math.inf
            innermost = min(patients.group.gather(own))
            condition, phrase = _edge_in_words(condition, innermost, encoder)
        rounded.append(condition)
        phrases.append(phrase)
    return rounded, " and ".join(phrases)


def _edge_in_words(condition: Condition, innermost: float, encoder: Encoder) -> tuple[Condition, str]:
    """The cut may move anywhere short of ``innermost``, the value of the member who is nearest to it."""
    column, position = encoder.source(condition.features[0])
    is_above = condition.weights[0] > 0
    if _is_indicator(column, position):
        # An indicator is standardised to lie either side of zero, and to be zero where it is missing.
        condition = replace(condition, cut=0.0 if innermost > 0 else -_SAME)
        phrase = _indicator_in_words(column, position, is_above=is_above)
    else:
        sign = condition.weights[0]
        outer, inner = sign * column.as_number(sign * np.array([condition.cut - _SAME, innermost - _SAME]))
        number = sign * _roundest(outer, inner) + 0.0
        encoded = sign * float(column.standardised(np.array([number]))[0])
        condition = replace(condition, cut=min(encoded + _SAME, (encoded + innermost) / 2))
        phrase = f"{column.name} {'>' if is_above else '<'} {number:.15g}"
    includes_missing = column.n_missing > 0 and condition.cut < 0 and column.features[position][0] != "missing"
    return condition, f"{phrase} (or missing)" if includes_missing else phrase


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits from ``low`` up to, but short of, ``high``."""
    coarsest = math.ceil(math.log10(max(abs(low), abs(high))))
    finest = math.floor(math.log10(high - low)) - _MOST_DIGITS
    for power in range(coarsest, finest, -1):
        candidate = float(f"{math.ceil(low / 10.0**power)}e{power}")
        if candidate < high:
            return candidate
    return low


def _is_indicator(column: Column, position: int) -> bool:
    return position > 0 or not column.is_measurement


def _indicator_in_words(column: Column, position: int, *, is_above: bool) -> str:
    kind, level, _, _ = column.features[position]
    if kind == "missing":
        return f"{column.name} {'missing' if is_above else 'known'}"
    if column.levels is None:
        assert column.range is not None
        return f"{column.name} = {column.range.high if is_above else column.range.low:.15g}"
    if is_above:
        return f"{column.name} = {level}"
    return f"{column.name} = {column.levels[0]}" if len(column.levels) == 2 else f"{column.name} other than {level}"


def _score_in_words(score: Condition, encoder: Encoder) -> str:
    heaviest = sorted(zip(score.features, score.weights, strict=True), key=lambda pair: -abs(pair[1]))
    parts = []
    for feature, weight in heaviest[:_NAMED_FEATURES]:
        column, position = encoder.source(feature)
        if _is_indicator(column, position):
            parts.append(_indicator_in_words(column, position, is_above=weight > 0))
        else:
            parts.append(f"{'high' if weight > 0 else 'low'} {column.name}")
    if n_unnamed := len(heaviest) - len(parts):
        parts.append(f"{n_unnamed} more")
    return f"the strongest mix of {', '.join(parts[:-1])} and {parts[-1]}"
