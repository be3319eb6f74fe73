"""Where a table's header stands, and whether its last row is a total."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from sclearn_torch.data.inputs import listed
from sclearn_torch.runtime.reporting import warn

PROBED_ROWS = 200
# What pandas calls a first column without a name, which is where it and R write row names.
ROW_NAMES = "Unnamed: 0"
_UPPER_QUARTILE = 0.75
_TOTAL = re.compile(r"(?i)\s*((grand|sub) ?)?(totals?|sum|mean|average|gesamt|summe|totale?)\s*:?\s*")
# Totals are often rounded for show.
_TOTAL_ROUNDING = 1e-3


def is_filled(cell: Any) -> bool:
    return cell is not None and bool(str(cell).strip())


def find_header(rows: list[list[Any]], source: str) -> tuple[int, list[str]]:
    """Among the first rows, none of them empty: the header's place, and its names. Titles may stand above it."""
    if len(rows) < 2:
        raise ValueError(f"{source} has no rows of data. It needs a header and a row per patient.")
    counts = np.array([sum(map(is_filled, row)) for row in rows[:PROBED_ROWS]])
    # A title fills few cells. A header fills them all, but for the one above R's and pandas's row names.
    usual = np.quantile(counts, _UPPER_QUARTILE, method="higher")
    start = int((counts >= max(usual - 1, min(usual, 2))).argmax())
    if start == len(rows) - 1:
        raise ValueError(f"{source} has a header and no rows of data. Add a row per patient.")
    names = [unicodedata.normalize("NFC", str(cell)).strip() if is_filled(cell) else "" for cell in rows[start]]
    if pd.to_numeric(pd.Series(names).str.replace(",", "."), errors="coerce").notna().mean() >= 0.5:
        raise ValueError(f"{source} has no header: its first row is {listed(names)}. Add a row of column names.")
    return start, names


def repeated_names(names: list[str]) -> dict[str, str]:
    """The fault of each name that stands more than once. It matters only if that column is used."""
    fault = "stands in the header more than once. Rename the extra ones, or leave it out with --exclude."
    return {name: fault for name, count in Counter(names).items() if name and count > 1}


def unnamed_cell(source: str, line: int, position: int) -> ValueError:
    return ValueError(
        f"{source}, line {line}: cell {position + 1} has no header. Name every column, and quote cells that hold the "
        "separator (decimal commas, for example)."
    )


def header_again(source: str, line: int) -> ValueError:
    return ValueError(f"{source}, line {line}: the header stands there again. Delete that row.")


def check_last_row(cells: pd.DataFrame, source: str) -> None:
    """Refuse a row of totals, which would be taken for a patient."""
    if len(cells) < 3:
        return
    labelled = adding_up = 0
    for (_, column), last in zip(cells.items(), cells.iloc[-1].tolist(), strict=True):
        if isinstance(last, str) and _TOTAL.fullmatch(last):
            labelled += (column == last).sum() == 1
        elif isinstance(last, int | float | np.number) and last > 0:
            above = pd.to_numeric(column.iloc[:-1], errors="coerce")
            # Flags and small counts add up by chance.
            if 0 <= above.min() < above.max() < last and (len(cells) > PROBED_ROWS or last > 2 * len(cells)):
                adding_up += abs(above.sum() - last) <= _TOTAL_ROUNDING * last
    if adding_up > 1 or (adding_up and labelled):
        raise ValueError(f"The last row of {source} holds the totals of the others, and is no patient. Delete it.")
    if labelled or (adding_up and len(cells) > PROBED_ROWS):
        warn(f"The last row of {source} looks like a total, and was read as a patient. If it is a total, delete it.")
