"""Why a patient gets their advice: each column's part in the decision function, and the same in words."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from sclearn_torch.classification.decision import margins_of, winners
from sclearn_torch.classification.trees.decision import Node, TreeDecision
from sclearn_torch.data.roles import true_or_missing
from sclearn_torch.rules.background import margins_of_columns
from sclearn_torch.rules.fitted import Rule
from sclearn_torch.rules.shapley import shapley
from sclearn_torch.rules.tree_text import branches
from sclearn_torch.runtime.devices import CPU
from sclearn_torch.runtime.display import number
from sclearn_torch.runtime.findings import note
from sclearn_torch.runtime.reporting import record
from sclearn_torch.support.regions import inside

BASELINE = "baseline"
PATH = "path"
# A reason has at least this share of all that speaks for the advice, and of the decision function's usual size.
_WORTH_NAMING = 0.05
# So many patients are drawn from the background to find the usual size of the decision function.
_TYPICAL_PATIENTS = 500


@dataclass(frozen=True)
class Explanation:
    """The ``parts`` (n, columns) and the ``baseline`` (n,) add up to the lead of the ``advice`` over its ``rival``.

    ``barred_by`` (n, columns) marks the columns for which the rival, the rule's first choice, could not be given.
    """

    rule: Rule
    frame: pd.DataFrame
    x: Tensor
    advice: NDArray[np.int64]
    rival: NDArray[np.int64]
    parts: NDArray[np.float64]
    baseline: NDArray[np.float64]
    barred_by: NDArray[np.bool_]

    @classmethod
    def of(cls, rule: Rule, frame: pd.DataFrame) -> Explanation:
        final = _by_arm(rule.margins_of_selected(frame, lambda _: CPU, checked=True).double())
        x = rule.encoder.encode(frame)
        free = _by_arm(margins_of(rule.decision, x).double())
        columns = margins_of_columns(rule.encoder, rule.slices)
        values, baseline = map(_by_arm, shapley(rule.decision, x, columns))

        advice = winners(final)
        first_choice = winners(free)
        others = final.scatter(1, advice[:, None], -torch.inf)
        # Of arms that tie for second place, as in a tree, the one that does best on average.
        runner_up = torch.where(others == others.amax(dim=1, keepdim=True), baseline, -torch.inf).argmax(dim=1)
        rival = torch.where(first_choice == advice, runner_up, first_choice)
        arms = torch.arange(len(rule.arms), device=CPU)
        contrast = (advice[:, None] == arms).double() - (rival[:, None] == arms).double()

        parts = np.zeros((len(frame), len(rule.encoder.columns)))
        parts[:, [column.column for column in columns]] = (values @ contrast[:, :, None])[..., 0].numpy()
        barred_by = _barred_by(rule, frame, x, first_choice) & (first_choice != advice).numpy()[:, None]
        overruled = ((final - free) * contrast).sum(dim=1, keepdim=True).numpy()
        parts += barred_by * overruled / barred_by.sum(axis=1, keepdims=True).clip(min=1)
        # What float32 has rounded away goes to the baseline.
        rest = (final * contrast).sum(dim=1).numpy() - parts.sum(axis=1)
        return cls(rule, frame, x, advice.numpy(), rival.numpy(), parts, rest, barred_by)

    @property
    def is_one_arm(self) -> bool:
        return len(self.rule.first_choices) == 1 and not self.parts[~self.barred_by].any()

    @property
    def one_arm_in_words(self) -> str:
        arm = self.rule.first_choices[0]
        is_restricted = self.rule.restrictions is not None and arm in self.rule.restrictions.arms
        return f"the rule gives everyone {self.rule.arms[arm]}{' who can have it' * is_restricted}"

    def to_frame(self, *, with_path: bool) -> pd.DataFrame:
        """See ``SCLearner.explain``."""
        rule = self.rule
        if len(rule.first_choices) == 1:
            problem = f"No column decides: in the data that it was fitted to, {self.one_arm_in_words}."
            record([note("the rule is a single arm", problem)])
        sign = 2.0 * self.advice - 1 if len(rule.arms) == 2 else np.ones(len(self.advice))
        table = pd.DataFrame(self.parts * sign[:, None] + 0.0, self.frame.index, rule.encoder.names)
        table = table.reindex(columns=rule.fitted_on.names, fill_value=0.0)
        added: dict[str, Any] = {BASELINE: self.baseline * sign, **({PATH: self.paths()} if with_path else {})}
        return table.rename(columns={name: f"{name} (column)" for name in added}).assign(**added)

    def paths(self) -> list[str]:
        """Each patient's way through a tree, and any restriction that then applies."""
        rule = self.rule
        ways = np.full(len(self.x), "", dtype=object)

        def follow(node: Node, here: Tensor, conditions: list[str], known: frozenset[str]) -> None:
            if node.question is None:
                way = ", and ".join(conditions) or "everyone"
                ways[here.numpy()] = f"{way}: give {rule.arms[node.label]}"
                return
            says_yes = node.question.answers(self.x)
            children = branches(node, rule.encoder.columns, known)
            for (words, child, further), side in zip(children, (says_yes, ~says_yes), strict=True):
                follow(child, here & side, [*conditions, words], further)

        follow(rule.tree, torch.ones(len(self.x), dtype=torch.bool, device=CPU), [], frozenset())
        for row in np.flatnonzero(self.barred_by.any(axis=1)).tolist():
            ways[row] += f"; but {self._bar_in_words(row)}, so give {rule.arms[self.advice[row]]}"
        return ways.tolist()

    def reasons(self, most: int) -> list[list[str]]:
        """For each patient, what speaks most for the advice."""
        if isinstance(self.rule.decision, TreeDecision):
            return [[path] for path in self.paths()]
        in_favour = self.parts.clip(min=0)
        is_named = in_favour > _WORTH_NAMING * in_favour.sum(axis=1, keepdims=True).clip(min=self._usual_size())
        leading = np.argsort(-in_favour, axis=1, kind="stable")[:, :most]
        otherwise = self.one_arm_in_words if self.is_one_arm else "the default for any patient"
        found = []
        for row, columns in enumerate(leading):
            if self.barred_by[row].any():
                found.append([self._bar_in_words(row)])
            else:
                no_reason = otherwise if self.is_one_arm or self.baseline[row] >= 0 else "a close call"
                found.append([self.value_in_words(row, k) for k in columns if is_named[row, k]] or [no_reason])
        return found

    def _usual_size(self) -> float:
        """The mean distance between the best and the worst arm's decision values, over the background's patients."""
        generator = torch.Generator(CPU).manual_seed(0)
        x = self.x.new_zeros(_TYPICAL_PATIENTS, self.x.shape[1])
        for column in margins_of_columns(self.rule.encoder, self.rule.slices):
            x[:, column.features] = column.values[column.shares.multinomial(len(x), True, generator=generator)]
        values = _by_arm(margins_of(self.rule.decision, x))
        return float((values.amax(dim=1) - values.amin(dim=1)).mean())

    def value_in_words(self, row: int, column: int) -> str:
        value = self.frame.iat[row, column]
        name = self.rule.encoder.columns[column].name
        if pd.isna(value):
            return f"{name} is missing"
        return f"{name} is {number(float(value)) if isinstance(value, float | np.floating) else value}"

    def _bar_in_words(self, row: int) -> str:
        causes = " and ".join(self.value_in_words(row, int(k)) for k in np.flatnonzero(self.barred_by[row]))
        return f"{self.rule.arms[self.rival[row]]} is ruled out or unsupported as {causes}"


def _by_arm(margins: Tensor) -> Tensor:
    """One for each arm. With two arms, their difference is the one margin."""
    return torch.cat([-margins, margins], dim=-1) / 2 if margins.shape[-1] == 1 else margins


def _barred_by(rule: Rule, frame: pd.DataFrame, x: Tensor, arm: Tensor) -> NDArray[np.bool_]:
    """Shape (n, columns): those that rule out each patient's ``arm``, or place them in one of its gaps."""
    names = rule.encoder.names
    barred = np.zeros((len(frame), len(names)), dtype=bool)
    if rule.restrictions is None:
        return barred
    for code, flags in enumerate(rule.restrictions.contraindications):
        for name in flags:
            barred[:, names.index(name)] |= true_or_missing(frame[name], name) & (arm == code).numpy()
    for gap in rule.restrictions.gaps:
        members = (inside(gap.region, x) & (arm == gap.arm)).numpy()
        barred |= members[:, None] & np.isin(names, gap.columns)
    return barred
