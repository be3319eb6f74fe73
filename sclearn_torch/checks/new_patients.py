"""Check whether new patients resemble those that a rule was fitted to, column by column and row by row."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sclearn_torch.data.covariates.columns import Column, Reading
from sclearn_torch.data.covariates.encoder import Encoder
from sclearn_torch.data.covariates.ranges import far_outside
from sclearn_torch.data.validation import listed
from sclearn_torch.runtime.findings import Findings, by_share, finding, note, serious
from sclearn_torch.runtime.formatting import exact
from sclearn_torch.runtime.messages import ColumnName
from sclearn_torch.runtime.recording import record

# A column is reported if it has under half as many known values as expected. With fewer rows or fewer expected known
# values than these, that often happens by chance.
_LEAST_ROWS = 20
_LEAST_KNOWN = 10
# A patient's note names at most this many values, and counts the rest.
_MOST_NAMED = 5


def select(encoder: Encoder, X: Any) -> pd.DataFrame:
    """Return the columns of ``X`` that were used in the fit, with a warning if they are matched by position."""
    frame, names = encoder.match(X)
    if names is not None:
        named, unnamed = ("fit", "X") if encoder.named else ("X", "fit")
        problem = (
            f"The columns had names in {named} but not in {unnamed}, so they are matched by position, as "
            f"{listed(names)}. Name them in both, or in neither."
        )
        record([note("columns are matched by position", problem)])
    return frame


def inspect(column: Column, reading: Reading) -> None:
    """Record how a column differs from the fit. ``Encoder.encode`` calls this, so each column is read only once."""
    record(unlike_in_fit(column, reading))


def unlike_in_fit(column: Column, reading: Reading) -> Findings:
    """Report more missing values than in the fit, unseen categories, and values far outside the fitted range."""
    name = ColumnName(column.name)
    n_rows = len(reading.values)
    n_missing = int(np.count_nonzero(reading.is_missing))
    before = next((share for kind, _, share, _ in column.features if kind == "missing"), None)
    n_expected = 0.0 if before is None else (1 - before) * n_rows
    if n_rows >= _LEAST_ROWS and n_expected >= _LEAST_KNOWN and n_rows - n_missing < n_expected / 2:
        problem = f" is missing in {n_missing} of {n_rows} rows, against {before:.0%} in fit."
        remedy = " Check that it was read and joined as before."
        yield serious("a column is missing more often than in fit", name, problem, remedy, rows=n_missing)
    if n_missing and not column.n_missing:
        problem = f" was complete in fit but is missing in {n_missing} rows. An average value stands in for it."
        yield finding(
            by_share(n_missing, n_rows), "a column is missing more often than in fit", name, problem, rows=n_missing
        )
    if reading.unseen:
        count = int(np.count_nonzero(_is_unseen(reading)))
        problem = f" has categories not seen in fit ({listed(reading.unseen)}) in {count} rows."
        effect = " They count as an average of the known categories."
        yield finding(by_share(count, n_rows), "categories not seen in fit", name, problem, effect, rows=count)
    if count := int(np.count_nonzero(is_far := _is_far(column, reading))):
        yield finding(
            by_share(count, n_rows),
            "values far outside those in fit",
            name,
            f" lies far outside what was fitted ({_fitted_range(column)}) in {count} of {n_rows - n_missing} rows, "
            f"such as {reading.values[is_far][0]:.6g}. Check its units and its codes for missing: the advice is a "
            "guess.",
            rows=count,
        )


def notes_on_rows(encoder: Encoder, frame: pd.DataFrame, flags: Collection[str]) -> NDArray[np.object_]:
    """Return a note for each patient on the values that make the advice doubtful, or "" if there are none.

    ``flags`` are the columns that rule an arm out.
    """
    notes = np.full(len(frame), "", dtype=object)
    counts = np.zeros(len(frame), dtype=np.int64)

    def add(marked: NDArray[np.bool_], text: Any) -> None:
        counts[marked] += 1
        longer = notes[marked] + np.where(counts[marked] == 1, "", "; ").astype(object) + text
        notes[marked] = np.where(counts[marked] <= _MOST_NAMED, longer, notes[marked])

    for name in flags:
        add(frame[name].isna().to_numpy(), f"{name} is missing, which rules an arm out")
    for column, reading in encoder.readings(frame):
        if column.name in flags:
            continue
        add(reading.is_missing, f"{column.name} is missing")
        if reading.unseen:
            values = frame[column.name][is_unseen := _is_unseen(reading)]
            add(
                is_unseen,
                np.array(
                    [f"{column.name} is {listed([exact(each)])}, which was not seen in fit" for each in values], object
                ),
            )
        is_outside = _is_far(column, reading)
        if column.range is not None:
            is_outside |= (reading.values < column.range.low) | (reading.values > column.range.high)
        if is_outside.any():
            fitted = f", unlike the values in fit ({_fitted_range(column)})"
            add(
                is_outside,
                np.array([f"{column.name} is {each:.6g}{fitted}" for each in reading.values[is_outside]], object),
            )
    has_more = counts > _MOST_NAMED
    notes[has_more] += np.array([f"; and {count - _MOST_NAMED:,} more" for count in counts[has_more]], dtype=object)
    return notes


def _is_unseen(reading: Reading) -> NDArray[np.bool_]:
    return np.isnan(reading.values) & ~reading.is_missing


def _is_far(column: Column, reading: Reading) -> NDArray[np.bool_]:
    is_far = np.zeros(len(reading.values), dtype=bool)
    kind, _, mean, scale = column.features[0]
    if kind == "number":
        is_known = ~reading.is_missing
        is_far[is_known] = far_outside(reading.values[is_known], column.range, column.transform, mean, scale)
    return is_far


def _fitted_range(column: Column) -> str:
    if column.transform is not None and column.transform.kind == "limit":
        return f"{column.transform.first:.6g} to {column.transform.second:.6g}"
    return (
        f"around {column.features[0][2]:.4g}"
        if column.range is None
        else f"{column.range.low:.6g} to {column.range.high:.6g}"
    )
