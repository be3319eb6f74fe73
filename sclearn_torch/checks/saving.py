"""What a saved rule would disclose about a few patients."""

from __future__ import annotations

from collections.abc import Iterable

from sclearn_torch.data.columns import Column
from sclearn_torch.data.inputs import listed
from sclearn_torch.runtime.findings import Findings, note
from sclearn_torch.runtime.pooling import LEAST_PATIENTS


def rare_categories(columns: Iterable[Column], n_rows: int) -> Findings:
    """A category's name is needed to recognise it in new patients, so it cannot be pooled."""
    rare = {column.name: count for column in columns if (count := _n_rare(column, n_rows))}
    if rare:
        yield note(
            "the file names rare categories",
            f"The saved rule names {sum(rare.values()):,} of the categories of {listed(rare)} that fewer than "
            f"{LEAST_PATIENTS} rows have. If they could identify a patient, merge them and fit again before you share "
            "the file.",
        )


def _n_rare(column: Column, n_rows: int) -> int:
    shares = [share for kind, _, share, _ in column.features if kind == "level"]
    if column.levels is not None and len(shares) < len(column.levels):  # The first has no indicator.
        shares.append(1 - sum(shares))
    return sum(round(share * (n_rows - column.n_missing)) < LEAST_PATIENTS for share in shares)
