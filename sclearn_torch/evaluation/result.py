"""The result of an evaluation, in numbers and in plain words."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from sclearn_torch.runtime.display import Report, number

RULE, OBSERVED = "learned rule", "observed care"


@dataclass(frozen=True, repr=False)
class Evaluation(Report):
    """What ``evaluate`` and ``cross_evaluate`` return. Print it, or use ``to_frame``.

    Attributes
    ----------
    curves : DataFrame
        The estimated P(Y > threshold) under each rule, indexed by threshold.
    stability : float or None
        From ``cross_evaluate``: how often rules fitted to two halves of the training rows agree (the Rand index).
    """

    _table: pd.DataFrame
    curves: pd.DataFrame
    tau: float
    greater_is_better: bool
    confidence: float
    method: str
    n_rows: int
    notes: tuple[str, ...]
    stability: float | None = None

    def to_frame(self) -> pd.DataFrame:
        """A row for the rule, each single arm and the observed care; ``difference`` is the rule minus the row."""
        return self._table.copy()

    @property
    def value(self) -> float:
        """The rule's quantile; smoothed for a discrete outcome."""
        return float(self._table["value"].iloc[0])

    @property
    def interval(self) -> tuple[float, float]:
        return float(self._table["low"].iloc[0]), float(self._table["high"].iloc[0])

    @property
    def ordinary_value(self) -> Any:
        """For a discrete outcome, the value (or category) that it takes at the quantile; else ``value``."""
        return self._table.get("ordinary", self._table["value"]).iloc[0]

    @property
    def mean(self) -> float:
        """The mean outcome under the rule; for a censored time, restricted to follow-up."""
        return float(self._table["mean"].iloc[0])

    @property
    def personalising_helps(self) -> bool:
        """Whether the rule beats every single arm with an interval that excludes zero."""
        return bool((self._gains()["least"] > 0).all())

    def _gains(self) -> pd.DataFrame:
        """The rule's advantage over each single arm, positive when it is better."""
        arms, sign = self._table.iloc[1:-1], 1 if self.greater_is_better else -1
        ends = sign * arms[["difference_low", "difference_high"]]
        return pd.DataFrame({"gain": sign * arms["difference"], "least": ends.min(axis=1), "most": ends.max(axis=1)})

    @property
    def verdict(self) -> str:
        gains = self._gains()
        rival = str(gains["gain"].idxmin())
        gain, least, most = (float(value) + 0.0 for value in gains.loc[rival])
        span = f"{self.confidence:.0%} interval {number(least)} to {number(most)}"
        if self.personalising_helps:
            return f"Personalising helps: the rule beats the best single choice, {rival}, by {number(gain)} ({span})."
        opening = "These data show no gain from personalising"
        if least == most == 0:
            return f"{opening}: the rule gives the same result as {rival}."
        if most < 0:
            return f"{opening}: the rule does worse than {rival}, by {number(-gain)} (its gain has {span})."
        if least > 0:
            return f"{opening}: the rule cannot be told from {gains['least'].idxmin()}."
        return f"{opening}: against the best single choice, {rival}, the rule gains {number(gain)} ({span})."

    def _parts(self) -> list[str | pd.DataFrame]:
        table = self._table

        def with_limits(*columns: str) -> list[str]:
            return ["{} ({} to {})".format(*map(number, row)) for row in table[list(columns)].to_numpy().tolist()]

        name = "smoothed quantile" if "ordinary" in table else "quantile"
        shown = pd.DataFrame({name: with_limits("value", "low", "high")}, index=list(table.index))
        if "ordinary" in table:
            shown["ordinary"] = table["ordinary"].map(number)
        shown["rule minus this"] = ["", *with_limits("difference", "difference_low", "difference_high")[1:]]
        shown["mean"] = table["mean"].map(number)
        for column in table.columns[table.columns.str.startswith("share ")]:
            shown[column.removeprefix("share ")] = table[column].map("{:.0%}".format)
        direction = "higher" if self.greater_is_better else "lower"
        title = (
            f"The outcome's {self.tau:g}-quantile ({direction} is better) on {self.n_rows:,} patients: "
            f"{self.method}, with {self.confidence:.0%} intervals and the share given each arm"
        )
        parts: list[str | pd.DataFrame] = [title, shown, self.verdict]
        if self.stability is not None:
            parts.append(f"Stability: rules fitted to separate halves agree on {self.stability:.0%} of patients.")
        if table["high"].map(math.isinf).any():
            parts.append("An infinite limit lies beyond the end of follow-up.")
        return [*parts, *self.notes]
