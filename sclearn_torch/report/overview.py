"""A description of the data as they were read, in a few sentences and a small table.

It opens every summary and every evaluation.
"""

from __future__ import annotations

from typing import Any

import pandas as pd

from sclearn_torch.data.overview import Overview
from sclearn_torch.data.validation import listed
from sclearn_torch.report.rounding import Rounding, decimals_for
from sclearn_torch.rules.outcome_words import OutcomeWords
from sclearn_torch.runtime.formatting import exact, percent

_SHOWN_STATUSES = 12
# The significant digits of the largest crude estimate.
_DIGITS = 4
_ROLES = {"events": "Counted as the event", "competing": "Competing events", "censored": "Censored"}


def what_was_read(
    overview: Overview, outcome: OutcomeWords, n_groups: int | None, *, is_direction_stated: bool
) -> list[str | pd.DataFrame]:
    sentences = [_rows(overview, n_groups), overview.selection, *_events(overview, outcome)]
    if outcome.kind == "survival":
        direction = "A later event is better" if outcome.greater_is_better else "An earlier event is better"
    else:
        direction = f"{'Higher' if outcome.greater_is_better else 'Lower'} values of {outcome.name} are better"
    sentences.append(f"{direction}{'' if is_direction_stated else ', by default'}.")
    return [" ".join(filter(None, sentences)), _table(overview, outcome)]


def _rows(overview: Overview, n_groups: int | None) -> str:
    n_rows = sum(overview.rows)
    text = f"Read: {n_rows:,} rows"
    if overview.patients is not None:
        name, count = overview.patients
        text += f" of {count:,} patients, as told by {name}"
    if n_groups is not None:
        return f"{text}, in {n_groups:,} groups."
    return f"{text}." if overview.patients is not None else f"{text}, counted as {n_rows:,} patients."


def _events(overview: Overview, outcome: OutcomeWords) -> list[str]:
    if overview.statuses is not None:
        shown = {role: values for role, values in overview.statuses.items() if values or role == "censored"}
        name = f"{overview.event_name or 'event'} = "
        return [
            f"{_ROLES[role]}: {name + listed(values, _SHOWN_STATUSES) if values else 'nobody'}."
            for role, values in shown.items()
        ]
    if outcome.kind == "binary":
        return [f"Counted as the event: {outcome.name} = {outcome.level(outcome.levels[-1])}."]
    if outcome.labels is not None:
        return [f"Categories, lowest first: {listed(outcome.labels, _SHOWN_STATUSES)}."]
    return []


def _table(overview: Overview, outcome: OutcomeWords) -> pd.DataFrame:
    counts = {
        overview.unit: overview.rows,
        "events": overview.events,
        "competing": overview.competing,
        "censored": overview.censored,
        "missing": overview.missing if any(overview.missing) else None,
    }
    columns = {name: list(map("{:,}".format, values)) for name, values in counts.items() if values is not None}
    columns[_heading(overview, outcome)] = _estimates(overview, outcome)
    return pd.DataFrame(columns, index=[f"arm {label}" for label in overview.arms])


def _heading(overview: Overview, outcome: OutcomeWords) -> str:
    at: Any = overview.at
    if overview.statistic == "share":
        return f"crude {outcome.chance}"
    if overview.statistic == "share short":
        threshold = exact(at) if outcome.labels is None else outcome.level(at)
        return f"crude share at {threshold} or {'below' if outcome.greater_is_better else 'above'}"
    method = "crude" if outcome.kind != "survival" else "Aalen-Johansen" if overview.competing else "Kaplan-Meier"
    if overview.statistic == "risk":
        return f"{method} {'risk' if outcome.greater_is_better else 'chance'} by {outcome.time_in_words(at)}"
    if overview.statistic == "mean":
        return f"{method} mean" + ("" if at is None else f" up to {outcome.time_in_words(at)}")
    return f"{method} {'median' if at == 0.5 else f'{at:g}-quantile'}"


def _estimates(overview: Overview, outcome: OutcomeWords) -> list[str]:
    """Write each arm's crude estimate. Quantiles and means have the same decimals in all arms."""
    found = [value for value in overview.crude if value is not None]
    if overview.statistic not in ("quantile", "mean"):
        texts = map(percent, found)
    elif overview.statistic == "quantile" and (outcome.levels or outcome.labels or outcome.value_labels):
        texts = map(outcome.level, found)
    else:
        are_whole = all(float(value).is_integer() for value in found)
        decimals = 0 if are_whole else decimals_for(max(map(abs, found)), _DIGITS)
        texts = map(Rounding(decimals).value, found)
    return ["not reached" if value is None else next(texts) for value in overview.crude]
