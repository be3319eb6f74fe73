"""An evaluation in plain words and small tables, led by the measure that a clinician would ask for."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from sclearn_torch.data.inputs import listed
from sclearn_torch.evaluation.adjustment import unused_note
from sclearn_torch.evaluation.balance import AFTER, BEFORE
from sclearn_torch.evaluation.context import Context, Overlap
from sclearn_torch.rules.names import LOTTERY, RULE, WHERE_SUPPORTED
from sclearn_torch.runtime.display import number, percent

Format = Callable[[Any], str]


def _points(difference: float) -> str:
    return percent(difference).removesuffix("%")


def measure_columns(measure: str) -> tuple[list[str], list[str]]:
    """The table's columns for a measure's estimate and limits, and for its difference's."""
    prefix = "" if measure == "quantile" else f"{measure}_"
    ends = [prefix + end for end in ("low", "high", "difference", "difference_low", "difference_high")]
    return [measure if prefix else "value", *ends[:2]], ends[2:]


def balance_in_words(stages: list[Overlap]) -> list[str]:
    sentences = []
    for t, stage in enumerate(stages):
        if stage.balance is not None and len(stage.balance.differences):
            largest, sizes = stage.balance.differences.abs().max(), stage.balance.sizes
            counts = [f"{size:,.0f} of {count:,} on {arm}" for arm, count, size in sizes.itertuples()]
            sentences.append(
                f"Balance{f' at stage {t}' if len(stages) > 1 else ''}: the largest standardised difference is "
                f"{largest[BEFORE]:.2f} before weighting and {largest[AFTER]:.2f} after. Effective sizes: "
                f"{'; '.join(counts)}."
            )
    return sentences


class Wording:
    def __init__(self, table: pd.DataFrame, context: Context, tau: float, greater: bool, confidence: float) -> None:
        self.table, self.context, self.tau, self.greater, self.confidence = table, context, tau, greater, confidence

    def gains(self, table: pd.DataFrame | None = None, measure: str | None = None) -> pd.DataFrame:
        """The rule's advantage over each rival, positive when it is better."""
        table = self.table if table is None else table
        signed = (
            table.loc[self.context.rivals, measure_columns(measure or self.context.measure)[1]]
            * (1 if self.greater else -1)
            + 0.0
        )
        ends = signed.iloc[:, 1:]
        return pd.DataFrame({"gain": signed.iloc[:, 0], "least": ends.min(axis=1), "most": ends.max(axis=1)})

    @property
    def helps(self) -> bool:
        return bool((self.gains()["least"] > 0).all())

    @property
    def best_rival(self) -> str:
        return str(self.gains()["gain"].idxmin())

    def _formats(self, measure: str) -> tuple[Format, Format]:
        """Of an estimate, and of a difference."""
        return (number, number) if measure in ("quantile", "mean") else (percent, _points)

    def subject(self, measure: str | None = None) -> str:
        name, category = self.context.outcome_name, number(self.context.category)
        return {
            "quantile": f"the {self.tau:g}-quantile of {name}",
            "mean": f"the mean of {name}",
            "risk": f"the risk of {name} = {category}",
        }[measure or self.context.measure]

    def verdict(self) -> str:
        unused = [unused_note(self.context.unused)] if self.context.unused else []
        return " ".join([self._finding(), *self._lack_of_support(), *unused])

    def _lack_of_support(self) -> list[str]:
        shares, sentences = self.table["unsupported"], []
        if shares[RULE] > 0:
            sentences.append(
                f"The rule gives {percent(shares[RULE])} of patients an arm that has no support for them in these "
                "data, and its limits allow for any outcome of theirs."
            )
        for name in self.context.unknowable:
            if f"{name} {WHERE_SUPPORTED}" in self.context.rivals:
                sentences.append(
                    f"{name[0].upper()}{name[1:]} cannot be judged, for lack of support for {percent(shares[name])} "
                    f"of patients; the rule was compared with {name} {WHERE_SUPPORTED}."
                )
        return sentences

    def adjustment(self) -> str:
        stages = self.context.stages
        lists = [", ".join(stage.adjusted_for) for stage in stages]
        if len(stages) > 1:
            lists = [f"{names} (stage {t})" for t, names in enumerate(lists)]
        return f"Adjusted for: {'; '.join(lists)}."

    def _finding(self) -> str:
        gains, rival, measure = self.gains(), self.best_rival, self.context.measure
        shown = self._formats(measure)[1]
        gain, least, most = (float(value) for value in gains.loc[rival])
        unit = {"quantile": "", "mean": " in the mean", "risk": " percentage points"}[measure]
        span = f"{self.confidence:.0%} interval {shown(least)} to {shown(most)}"
        best = "the best single choice" if self.context.budget is None else "the best affordable alternative"
        named = f"a {rival}" if rival == LOTTERY else rival
        opening = "These data show no gain from personalising"
        if self.helps:
            return (
                f"Personalising helps: the rule beats {best}, {named}, by {shown(gain)}{unit} ({span}).{self._gloss()}"
            )
        if least == most == 0:
            text = f"{opening}: the rule gives the same result as {named}."
        elif most < 0:
            text = f"{opening}: the rule does worse than {named}, by {shown(-gain)}{unit} (its gain has {span})."
        elif least > 0:
            text = f"{opening}: the rule cannot be told from {gains['least'].idxmin()}."
        else:
            text = f"{opening}: against {best}, {named}, the rule gains {shown(gain)}{unit} ({span})."
        return f"{text}{self._gloss()} {self.context.caveat}".rstrip()

    def _gloss(self) -> str:
        """The same in risks or categories, where the outcome has them."""
        rule, rival = self.table.loc[RULE], self.table.loc[self.best_rival]
        if "risk" in self.table:
            measure, text = "risk", f"Under the rule {self.subject('risk')} is {percent(rule['risk'])}"
        elif "at_or_above" in self.table:
            reached = f"{self.context.outcome_name} of {number(self.context.category)} or above"
            measure, text = "at_or_above", f"Under the rule {percent(rule['at_or_above'])} of patients have {reached}"
        else:
            return ""
        return f" {text}." if rule[measure] == rival[measure] else f" {text}, against {percent(rival[measure])}."

    def title(self, n_rows: int, method: str) -> str:
        groups = f" in {self.context.n_groups:,} groups" if self.context.n_groups else ""
        return (
            f"T{self.subject()[1:]} ({'higher' if self.greater else 'lower'} is better) on {n_rows:,} patients"
            f"{groups}: {method}, with {self.confidence:.0%} intervals and the share given each arm"
        )

    def _with_limits(self, table: pd.DataFrame, columns: list[str], shown: Format) -> list[str]:
        return ["{} ({} to {})".format(*map(shown, row)) for row in table[columns].to_numpy(dtype=float).tolist()]

    def _measured(self, measure: str) -> pd.DataFrame:
        table, (level, difference), formats = self.table, measure_columns(measure), self._formats(measure)
        heading = {
            "quantile": "smoothed quantile" if "ordinary" in table else "quantile",
            "at_or_above": f"{number(self.context.category)} or above",
        }.get(measure, measure)
        against = "rule minus this" + ("" if measure in ("quantile", "mean") else ", in points")
        cells = {
            heading: self._with_limits(table, level, formats[0]),
            against: ["", *self._with_limits(table, difference, formats[1])[1:]],
        }
        shown = pd.DataFrame(cells, index=list(table.index))
        if "ordinary" in table and measure == ("at_or_above" if "at_or_above" in table else "quantile"):
            shown.insert(0, f"{self.tau:g}-quantile", table["ordinary"].map(number).to_numpy())
        return shown

    def _shares(self, table: pd.DataFrame) -> pd.DataFrame:
        shares = table.loc[:, table.columns.str.startswith("share ")].map("{:.0%}".format)
        shares = shares.rename(columns=lambda name: name.removeprefix("share "))
        shares = shares.assign(cost=table["cost"].map(number)) if "cost" in table else shares
        return shares.assign(unsupported=table["unsupported"].map(percent)) if table["unsupported"].any() else shares

    def tables(self) -> list[pd.DataFrame]:
        """The leading measure with the arms' shares, then the others."""
        measures = ["risk"] if "risk" in self.table else ["at_or_above"] * ("at_or_above" in self.table) + ["quantile"]
        if "risk" not in self.table:
            measures.insert(0 if self.context.measure == "mean" else len(measures), "mean")
        first, *others = map(self._measured, measures)
        return [pd.concat([first, self._shares(self.table).set_axis(first.index)], axis=1), *others]

    def subgroup_gains(self, subgroups: pd.DataFrame) -> pd.DataFrame:
        """In each level, over the rival that is best overall."""
        levels, rival = subgroups.index.unique(level=0), self.best_rival
        return pd.DataFrame([self.gains(subgroups.xs(level, level=0)).loc[rival] for level in levels], index=levels)

    def subgroups(self, subgroups: pd.DataFrame) -> list[str | pd.DataFrame]:
        """The rule's value, gain and shares per level, and where it does worse than some rival."""
        measure, rival, by = self.context.measure, self.best_rival, subgroups.index.names[0]
        own, formats = subgroups.xs(RULE, level=1), self._formats(measure)
        gains = {level: self.gains(subgroups.xs(level, level=0)) for level in own.index}
        against = self.subgroup_gains(subgroups)
        cells = {
            "patients": own["patients"].map("{:,}".format),
            measure: self._with_limits(own, measure_columns(measure)[0], formats[0]),
            "gain": self._with_limits(against, list(against), formats[1]),
        }
        losing = [f"{level} (than {g['most'].idxmin()})" for level, g in gains.items() if (g["most"] < 0).any()]
        finding = f"It does worse in {listed(losing, len(losing))}." if losing else "No level is shown to lose."
        text = f"By {by}: the rule's {measure}, and its gain over {rival}."
        caution = f"{finding} Each interval stands alone, so among many levels some exclude zero by chance."
        if math.isinf(against["most"].max()):
            caution += " A limit is infinite where too few patients bear on it."
        return [text, pd.concat([pd.DataFrame(cells), self._shares(own)], axis=1), caution]
