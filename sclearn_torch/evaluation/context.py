"""What an evaluation keeps besides its table: enough to word it and to repeat it, and nothing about any one patient."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from sclearn_torch.evaluation.balance import Balance
from sclearn_torch.rules.fitted import Fit


class Overlap(NamedTuple):
    """One stage: as the fields of the same names in ``Rule``. There is no ``balance`` under a known propensity."""

    arms: list[Any]
    overlap: list[list[list[int]]]
    propensity_range: list[list[float]]
    n_clipped: int
    models: dict[str, str]
    adjusted_for: list[str]
    balance: Balance | None


@dataclass(frozen=True)
class Context:
    """``measure`` is what the verdict is about: "quantile", "mean" or "risk".

    ``category`` is the one whose risk, or share at or above, the table holds. ``fit`` is the model's, if it has one,
    and ``refitted`` says that copies were judged in its place. ``caveat`` goes with a verdict of no gain.
    ``rivals`` and ``unknowable`` are as in ``Lineup``, and ``unused`` as in ``Case``.
    """

    outcome_name: str
    measure: str
    category: Any
    budget: float | None
    n_groups: int | None
    stages: list[Overlap]
    settings: dict[str, str]
    fit: Fit | None
    refitted: bool
    caveat: str
    rivals: list[str]
    unknowable: list[str]
    unused: list[str]
