"""An evaluation's budget and floor in words: what they are, and which policies they leave out."""

from __future__ import annotations

import pandas as pd

from sclearn_torch.report.context import Context
from sclearn_torch.rules.names import OBSERVED, RANDOM_ALLOCATION, RULE
from sclearn_torch.runtime.formatting import number


class Constraints:
    """The phrases and sentences on the constraints that a verdict and a page use. ``names`` labels the policies."""

    def __init__(self, table: pd.DataFrame, context: Context, names: dict[str, str]) -> None:
        self._table = table
        self._context = context
        self._admissible = context.admissible
        self._names = names
        self._budget = "" if context.budget is None else number(float(context.budget))
        # Where lower is better, the floor bounds the quantile from above.
        self.floor = "floor" if context.measures.quantile.sign > 0 else "ceiling"

    @property
    def named(self) -> str:
        """Such as "the budget and the floor". It is empty if there is no constraint."""
        names = [] if self._context.budget is None else ["the budget"]
        if self._admissible.floors:
            names.append(f"the {self.floor}")
        return " and ".join(names)

    @property
    def in_a_question(self) -> str:
        """Such as ", within a budget of 0.3 per patient". It is empty if there is no constraint."""
        budget = "" if self._context.budget is None else f", within a budget of {self._budget} per patient"
        return f"{budget}, with {self._context.floor}" if self._context.floor else budget

    @property
    def leave_out_an_arm(self) -> bool:
        """Whether some comparator cannot be advised, however well it does."""
        admissible = self._admissible
        return bool(admissible.unaffordable or self._breaking_the_floor or self._doubtful)

    def sentences(self, advised: str | None, best_comparator: str | None) -> list[str]:
        """Name the policies that break, or may break, the budget or the floor. ``advised`` is the verdict's choice."""
        admissible = self._admissible
        sentences = []
        if admissible.over_budget:
            spent = number(float(self._table.at[RULE, "cost"]))
            sentences.append(
                f"On these patients {self._names[RULE]} spends {spent} each, against a budget of {self._budget}."
            )
        if admissible.unaffordable:
            sentences.append(
                f"Left out for exceeding the budget of {self._budget}: {self._listed(admissible.unaffordable)}."
            )
        if best_comparator == RANDOM_ALLOCATION:
            sentences.append(self._the_lottery())
        if self._breaking_the_floor:
            sentences.append(f"Left out for breaking the {self.floor}: {self._listed(self._breaking_the_floor)}.")
        if self._doubtful:
            sentences.append(f"Likely to break the {self.floor}, but not certain to: {self._listed(self._doubtful)}.")
        is_already_in_doubt = advised in self._doubtful or (advised == RULE and admissible.rule_is_doubtful)
        if advised is not None and not is_already_in_doubt and admissible.floors.get(advised) == "may or may not hold":
            sentences.append(f"With {self._names[advised]} the {self.floor} may or may not hold.")
        return sentences

    @property
    def _breaking_the_floor(self) -> list[str]:
        broken = [name for name, finding in self._admissible.floors.items() if finding == "is broken"]
        return [name for name in broken if name not in (RULE, OBSERVED, *self._admissible.unaffordable)]

    @property
    def _doubtful(self) -> list[str]:
        """The comparators whose estimate breaks the floor, although part of its interval does not."""
        return [name for name in self._admissible.comparators if name not in self._admissible.advisable]

    def _listed(self, policies: list[str] | tuple[str, ...]) -> str:
        return "; ".join(self._names[name] for name in policies)

    def _the_lottery(self) -> str:
        row = self._table.loc[RANDOM_ALLOCATION]
        shares = row[row.index.str.startswith("share on ")]
        arms = ", ".join(
            f"{share:.0%} on arm {name.removeprefix('share on ')}" for name, share in shares.items() if share
        )
        return f"The lottery allocates at random ({arms}), at a cost of {number(float(row['cost']))} per patient."
