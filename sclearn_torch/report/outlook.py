"""Patients' outlooks, rounded for an advice file."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sclearn_torch.rules.fitted import Fit
from sclearn_torch.rules.outlook import OTHER_CAUSES

_CHANCE_DECIMALS = 3
# A patient's quantiles are rounded alike, so that the smallest step between two of them keeps this many digits.
_STEP_DIGITS = 2
# However small that step is, the largest quantile keeps at most this many digits.
_MOST_DIGITS = 7


def rounded_outlook(outlook: pd.DataFrame, fit: Fit, *, as_text: bool) -> pd.DataFrame:
    """Round the chances, and each patient's quantiles under all arms. A discrete outcome's values stay as they are.

    With ``as_text`` the numbers become text with exactly their decimals, such as "0.610" and "56".
    """
    rounded = outlook.copy()
    for name in outlook.columns.intersection(["chance", OTHER_CAUSES]):
        rounded[name] = _rounded(outlook[name], np.full(len(outlook), _CHANCE_DECIMALS), as_text)
    if fit.discrete_scale is not None:
        return rounded
    quantiles = outlook.filter(regex=r"^q\d").columns
    values = np.column_stack([_plain_numbers(outlook[name]) for name in quantiles])
    n_arms = len(fit.rules[-1].arms)
    decimals = _decimals(values.reshape(-1, n_arms, values.shape[1])).repeat(n_arms)
    for name in quantiles:
        rounded[name] = _rounded(outlook[name], decimals, as_text)
    return rounded


def _rounded(column: pd.Series, decimals: NDArray[np.int64], as_text: bool) -> pd.Series:
    """Round each number to its ``decimals``. Blanks, and times beyond follow-up (``LaterThan``), stay as they are."""
    values = _plain_numbers(column)
    is_number = np.isfinite(values)
    if as_text:
        texts = [f"{value:z.{places}f}" for value, places in zip(values.tolist(), decimals.tolist(), strict=True)]
        return column.astype(object).mask(is_number, np.array(texts, dtype=object))
    factors = 10.0**decimals
    return column.mask(is_number, np.round(values * factors) / factors + 0.0)  # Adding zero turns -0.0 into 0.0.


def _plain_numbers(column: pd.Series) -> NDArray[np.float64]:
    """Return the column's numbers, with NaN in place of anything else."""
    return np.array([value if isinstance(value, float) else np.nan for value in column.tolist()], dtype=float)


def _decimals(quantiles: Any) -> Any:
    """Return the decimals for each patient, from ``quantiles`` of shape (patients, arms, levels)."""
    largest = np.nan_to_num(np.abs(quantiles)).max(axis=(1, 2), initial=0)
    steps = np.abs(np.diff(quantiles, axis=2))
    smallest_step = np.where(steps > 0, steps, np.inf).min(axis=(1, 2), initial=np.inf)
    # Without a step, as with one level, four digits of the largest quantile are kept.
    size = np.where(np.isfinite(smallest_step), smallest_step, largest / 100)
    size = np.maximum(size, largest * 10.0 ** (_STEP_DIGITS - _MOST_DIGITS))
    return (_STEP_DIGITS - 1 - np.floor(np.log10(np.where(size > 0, size, 1)))).clip(min=0).astype(np.int64)
