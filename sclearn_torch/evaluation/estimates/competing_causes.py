"""Competing causes: each one's risk under each rule, and whether a rule only trades one for another."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from sclearn_torch.data.outcome.events import Causes
from sclearn_torch.evaluation.estimates.comparison import Comparison
from sclearn_torch.evaluation.estimates.intervals import Interval
from sclearn_torch.evaluation.measures.choice import Measures
from sclearn_torch.evaluation.measures.risk import OfCauses
from sclearn_torch.rules.names import RULE
from sclearn_torch.rules.outcome_words import OutcomeWords

ALL = "all causes"
_OTHERS = "the competing causes together"
# A patient who is spared one cause stays at risk of the others, so their risk always rises a little. The rise can count
# as a trade-off only if it is at least this share of the fall in the cause of interest.
_TRADED = 0.5
# Keeps logarithms and ratios of risks finite.
_LEAST_RISK = 1e-3
_COLUMNS = ["risk", "low", "high", "difference", "difference_low", "difference_high"]


class Trade(NamedTuple):
    """A trade-off: a policy does better than a comparator on the cause of interest, but worse on the competing causes.

    The intervals are differences in risk, the ``policy`` minus the ``comparator``. ``is_by_the_reference`` says that
    the ``policy`` is the user's reference arm.
    """

    causes: ByCause
    policy: str
    comparator: str
    of_interest: Interval
    competing: Interval
    together: Interval
    is_by_the_reference: bool = False

    @property
    def harm(self) -> float:
        """The rise in all causes together; or in the competing causes, if the event of interest is a good one."""
        return (self.competing if self.causes.is_wished_for else self.together).value

    @property
    def stated_order(self) -> tuple[str, str]:
        """The first and the second policy of each stated difference. The reference arm always comes second."""
        return (self.comparator, self.policy) if self.is_by_the_reference else (self.policy, self.comparator)

    def stated_differences(self) -> list[tuple[str, Interval]]:
        """Return each cause's name and its difference in risk, in the ``stated_order``.

        All causes together are left out if the event of interest is a good one, as they would add it to bad ones.
        """
        differences = [(self.causes.of_interest.words, self.of_interest), (self.causes.others.words, self.competing)]
        if not self.causes.is_wished_for:
            differences.append((self.causes.together.words, self.together))
        if self.is_by_the_reference:
            return [(name, Interval(-value, -high, -low)) for name, (value, low, high) in differences]
        return differences


@dataclass(frozen=True)
class ByCause:
    """The measures of cumulative incidence at one time.

    They are for the cause ``of_interest``, the competing causes pooled (``others``), all causes ``together``, and
    ``each`` cause separately.
    """

    of_interest: OfCauses
    others: OfCauses
    together: OfCauses
    each: list[OfCauses]

    @classmethod
    def at(cls, time: float, causes: Causes, words: OutcomeWords) -> ByCause:
        def measure(statuses: list[int], name: str, column: str = "") -> OfCauses:
            return OfCauses(words, time, tuple(statuses), name, column)

        every = [*causes.of_interest, *causes.competing]
        names = [f"'{name}'" if name == ALL else name for name in causes.names(every)]
        others = causes.names(causes.competing)
        return cls(
            measure(causes.of_interest, words.event_in_words(), "risk"),
            measure(causes.competing, others[0] if len(others) == 1 else _OTHERS, "other_causes"),
            measure(every, ALL, "all_causes"),
            [measure([status], name) for status, name in zip(every, names, strict=True)],
        )

    def added_to(self, measures: Measures) -> Measures:
        has_cause_of_interest = any(each.stem == self.of_interest.stem for each in measures.every)
        added = (
            [self.others, self.together] if has_cause_of_interest else [self.of_interest, self.others, self.together]
        )
        first, *rest = measures.shown
        return measures._replace(every=[*measures.every, *added], shown=[first, *added, *rest])

    def table(self, comparison: Comparison) -> pd.DataFrame:
        """Return a table with a row for each policy and cause. Every difference is the rule minus the row."""
        rows = {
            (name, measure.words): [*comparison.interval(measure, name), *comparison.contrast(measure, RULE, name)]
            for name in comparison.policies
            for measure in (*self.each, self.together)
        }
        index = pd.MultiIndex.from_tuples(rows, names=["rule", "cause"])
        table = pd.DataFrame(list(rows.values()), index, _COLUMNS)
        table.attrs["time"] = self.of_interest.time
        return table

    def worst_trade(
        self, comparison: Comparison, policy: str, comparators: list[str], reference: str | None = None
    ) -> Trade | None:
        """Return the ``policy``'s trade-off with the greatest harm, or None if it makes none beyond chance."""
        trades = []
        for comparator in comparators:
            of_interest = comparison.contrast(self.of_interest, policy, comparator)
            others = comparison.contrast(self.others, policy, comparator)
            if self._is_trade(of_interest, others, comparison, policy, comparator):
                together = comparison.contrast(self.together, policy, comparator)
                trades.append(Trade(self, policy, comparator, of_interest, others, together, policy == reference))
        return max(trades, key=lambda trade: trade.harm, default=None)

    @property
    def is_wished_for(self) -> bool:
        """Whether the event of interest is a good one, such as discharge."""
        return not self.of_interest.outcome.greater_is_better

    def _is_trade(
        self, of_interest: Interval, others: Interval, comparison: Comparison, advised: str, comparator: str
    ) -> bool:
        if self.is_wished_for:  # A good event ends the time at risk, so more of them should lower the other risks.
            return of_interest.value > 0 and others.low > 0
        spared = -of_interest.value
        if not others.value >= _TRADED * spared > 0:
            return False
        risks = [
            [comparison.interval(each, name).value for each in (self.of_interest, self.others)]
            for name in (advised, comparator)
        ]
        return others.low > _expected_rise(*risks)


def _expected_rise(advised: list[float], comparator: list[float]) -> float:
    """Return the rise in the competing risks that would come only from more patients staying at risk.

    The competing causes keep the hazard that they have under the comparator. Each list has the risk of the cause of
    interest and that of the others. The causes' hazards are taken to be proportional.
    """
    hazard_of_interest = _cumulative_hazards(*advised)[0]
    other_hazard = _cumulative_hazards(*comparator)[1]
    total = max(hazard_of_interest + other_hazard, _LEAST_RISK)
    return -math.expm1(-total) * other_hazard / total - comparator[1]


def _cumulative_hazards(of_interest: float, others: float) -> tuple[float, float]:
    """Convert two cumulative incidences to cause-specific cumulative hazards, taking the hazards to be proportional."""
    together = max(of_interest + others, _LEAST_RISK)
    per_risk = -math.log(max(1 - together, _LEAST_RISK)) / together
    return of_interest * per_risk, others * per_risk
