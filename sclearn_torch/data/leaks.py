"""Columns of X that are no covariates: the outcome, the arm or a row number under another name."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.stats import rankdata

from sclearn_torch.runtime.group import Group
from sclearn_torch.runtime.messages import ColumnName, InputError, Message, Remedy
from sclearn_torch.runtime.reporting import warn

# About so many rows are looked at.
PROBED_ROWS = 3000
# With fewer, a match could be chance.
_LEAST_ROWS = 30
# Rank correlations: of a copy in other units, and of one that was also rounded.
_EXACT = 1 - 1e-9
_NEAR = 0.998
# Values can only be said to fix something else with so many rows each, and with so many rows off its commonest value.
_ROWS_PER_VALUE = 3
_LEAST_MINORITY = 10
_MOST_CATEGORIES = 12
# What R, readr, SAS, SPSS and Stata call a column of row numbers.
_COUNTER = re.compile(r"(?i)x(\.?1)?|v1|\.\.\.\d+|obs|_n_?|rownames?|row\.names|\$?casenum|no\.?|#|level_0")


def check_columns(
    frame: pd.DataFrame,
    outcomes: dict[str, NDArray[np.float64]],
    arm: NDArray[np.int64],
    name: str,
    group: Group,
    *,
    grouped: bool,
) -> None:
    """``outcomes`` are by argument, NaN where missing. ``name`` is the treatment's."""
    findings = (
        []
        if len(frame) < _LEAST_ROWS
        else [f for c in frame for f in _findings(frame[c], outcomes, arm, name, grouped)]
    )
    # A process that holds one site or one arm could see a match that the whole cohort does not have.
    for certain, message in sorted(set.intersection(*map(set, group.gather(findings))), reverse=True):
        if certain:
            raise InputError(message)
        warn(message)


def is_suspect(column: pd.Series, outcomes: dict[str, NDArray[np.float64]], arm: NDArray[np.int64]) -> bool:
    """Whether it looks like the outcome, the arm or a row number."""
    return len(column) >= _LEAST_ROWS and bool(_findings(column, outcomes, arm, "treatment", grouped=True))


def _findings(
    column: pd.Series, outcomes: dict[str, NDArray[np.float64]], arm: NDArray[np.int64], name: str, grouped: bool
) -> list[tuple[bool, Message]]:
    """Each with whether the result would certainly be wrong."""
    found = []
    label = Message(ColumnName(column.name), " of X")
    codes = pd.factorize(column)[0]
    numbers = column.to_numpy(dtype=np.float64, na_value=np.nan) if column.dtype.kind in "biuf" else None
    for argument, values in outcomes.items():
        likeness = _likeness(codes, numbers, values)
        if likeness > _NEAR:
            what = "the outcome" if argument == "y" else "the event"
            copy = "is a copy" if likeness > _EXACT else "is all but a copy"
            text = f" {copy} of {what}, which hides every effect of treatment. "
            found.append((likeness > _EXACT, Message(label, text, Remedy.DROP_IT, ".")))
    if _fixes(codes, arm):
        if _fixes(arm, codes):
            text = f" is a copy of {name}, so no two arms can be compared. "
            found.append((True, Message(label, text, Remedy.DROP_IT, ".")))
        elif not grouped:
            text = (
                " fixes the arm: rows with the same value all had the same one. If it stems from the treatment, "
                "drop it. If whole sites or clusters were assigned, name them with "
            )
            found.append((False, Message(label, text, Remedy.NAME_GROUPS, ".")))
    if numbers is not None and codes.max() + 1 == len(codes) and (numbers == numbers.round()).all():  # noqa: SIM102
        if _COUNTER.fullmatch(str(column.name)) or np.ptp(np.diff(numbers)) == 0:
            text = " looks like a row counter, which says nothing of a new patient. "
            found.append((False, Message(label, text, Remedy.DROP_IT, ".")))
    return found


def _likeness(codes: NDArray[np.intp], numbers: NDArray[np.float64] | None, values: NDArray[np.float64]) -> float:
    """The size of the rank correlation; for text, one if it parts the rows as the values do."""
    both = (codes >= 0) & ~np.isnan(values)
    codes = codes[both]
    target = pd.factorize(values[both])[0]
    if len(target) < _LEAST_ROWS or not _varies(target):
        return 0.0
    if numbers is None:  # In many values, repeated rows alone would make the partitions agree.
        return float(target.max() < _MOST_CATEGORIES and _fixes(codes, target) and _fixes(target, codes))
    # Two different measurements that share a mass at zero agree in rank on all of it, so the rest must agree too.
    rest = target != np.bincount(target).argmax()
    pair = np.stack([numbers[both], values[both]])
    overall = _rank_correlation(pair)
    return min(overall, _rank_correlation(pair[:, rest])) if overall > _NEAR and target.max() > 2 else overall


def _rank_correlation(pair: NDArray[np.float64]) -> float:
    return abs(float(np.corrcoef(rankdata(pair, axis=1))[0, 1])) if np.ptp(pair, axis=1).all() else 0.0


def _varies(codes: NDArray[np.intp]) -> bool:
    return len(codes) - np.bincount(codes - codes.min()).max() >= _LEAST_MINORITY


def _fixes(cause: NDArray[np.intp], effect: NDArray[np.intp]) -> bool:
    """Whether rows with one value of ``cause``, missing included, all have one value of ``effect``."""
    n_values = len(pd.unique(cause))
    if n_values * _ROWS_PER_VALUE > len(cause) or not _varies(effect):
        return False
    return len(pd.unique(cause * (effect.max() + 2) + effect)) == n_values
