"""What an evaluation keeps besides its table: enough to word it and to repeat it, and nothing about any one patient."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from sclearn_torch.data.overview import Overview
from sclearn_torch.evaluation.admissible import Admissible
from sclearn_torch.evaluation.balance import Balance
from sclearn_torch.evaluation.intervals import Interval
from sclearn_torch.evaluation.measures.choice import Measures
from sclearn_torch.rules.fitted import Fit, unclassified
from sclearn_torch.runtime.findings import Finding


class Overlap(NamedTuple):
    """One stage: as the fields of the same names in ``Rule``. There is no ``balance`` under a known propensity."""

    arms: list[Any]
    overlap: list[list[list[int]]]
    propensity_range: list[list[float]]
    n_unsupported: int
    models: dict[str, str]
    adjusted_for: list[str]
    balance: Balance | None


class Standings(NamedTuple):
    """Among the rule's rivals alone: the ``best``, and the best minus each of the others, the runner-up first.

    ``by_level`` has the best minus the runner-up within each subgroup.
    """

    best: str
    leads: dict[str, Interval]
    by_level: pd.DataFrame | None


@dataclass(frozen=True)
class Context:
    """
    Attributes
    ----------
    names : dict
        What a reader is to call each row of the table.
    glossed : dict
        Each row's value of the measure that glosses the verdict, if there is one.
    same_as : str or None
        The single arm that the rule is, if it is one.
    unknowable, unused : list of str
        As in ``Lineup`` and ``Case``.
    fit : Fit or None
        The model's, if it has one. ``refitted`` says that copies were judged in its place.
    remarks, assumed : list of str
        On the results, and on missing outcomes.
    findings : list of Finding
        The serious first.
    trade, causes
        With competing causes: the words for a rule that trades one for another, and the table of each.
    """

    measures: Measures
    admissible: Admissible
    standings: Standings | None
    names: dict[str, str]
    glossed: dict[str, float]
    same_as: str | None
    budget: float | None
    n_groups: int | None
    stages: list[Overlap]
    unknowable: list[str]
    unused: list[str]
    settings: dict[str, str]
    fit: Fit | None
    refitted: bool
    overview: Overview | None
    is_direction_stated: bool
    remarks: list[str]
    assumed: list[str]
    findings: list[Finding]
    trade: str = ""
    causes: pd.DataFrame | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from release 0.5.0 or earlier has no overview, and only the texts of its warnings."""
        if "warnings" in state:
            state.update(findings=unclassified(state.pop("warnings")), overview=None, is_direction_stated=True)
        vars(self).update(state)
