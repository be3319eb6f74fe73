"""Move a tree's cuts, and its categories from side to side, until it just spends a budget.

A price alone cannot always do that: as it rises, the best tree may jump from treating too many to treating nobody.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from sclearn_torch.classification.trees.coding import ColumnCoding
from sclearn_torch.classification.trees.decision import Node
from sclearn_torch.classification.trees.splits import histogram
from sclearn_torch.runtime.devices import running_total

# The way to the budget is gone in so many moves, each of the cut that loses least.
_MOVES = 4


class Ledger(NamedTuple):
    """``rewards`` and ``costs`` are (n, classes) and weighted, so that their totals are means."""

    x: Tensor
    codings: dict[str, ColumnCoding]
    weight: Tensor
    rewards: Tensor
    costs: Tensor
    least: int

    def at(self, node: Node) -> Tensor:
        """Each row's reward and cost under the node, (2, n)."""
        labels = node.labels(self.x)[:, None]
        return torch.stack([table.gather(1, labels)[:, 0] for table in (self.rewards, self.costs)])

    def recounted(self, node: Node, here: Tensor) -> Node | None:
        """With its shares brought up to date; None if a leaf has become too small."""
        share = float(self.weight @ here.double())
        if node.question is None or node.yes is None or node.no is None:
            return replace(node, share=share) if int(here.sum()) >= self.least else None
        answers = node.question.answers(self.x)
        yes = self.recounted(node.yes, here & answers)
        no = self.recounted(node.no, here & ~answers)
        return yes and no and replace(node, share=share, yes=yes, no=no)


def spend(root: Node, ledger: Ledger, budget: float) -> Node:
    """The tree nearest to ``root`` that keeps to the budget, as far as moving cuts and categories can find one."""
    everyone = torch.ones_like(ledger.weight, dtype=torch.bool)
    for remaining in reversed(range(_MOVES)):
        cost = float(ledger.at(root)[1].sum())
        allowance = (budget - cost) / (remaining + 1)
        trees = (ledger.recounted(tree, everyone) for tree in _moved(root, everyone, ledger, allowance))
        root = max(filter(None, trees), key=lambda tree: float(ledger.at(tree)[0].sum()), default=root)
    return root


def _best_within(gain: Tensor, extra: Tensor, allowance: float) -> int | None:
    affordable = extra <= allowance
    return int(gain.masked_fill(~affordable, -torch.inf).argmax()) if affordable.any() else None


def _levels_to_move(change: Tensor, allowance: float) -> Iterator[Tensor]:
    """From what moving each level adds to the reward and the cost, (2, levels): the best to buy, and to give up."""
    gain, extra = change
    for sign in (1, -1):
        levels = (sign * extra > 0).nonzero()[:, 0]
        order = levels[(gain[levels] / extra[levels].abs()).argsort(descending=True)]
        if (last := _best_within(running_total(gain[order], 0), running_total(extra[order], 0), allowance)) is not None:
            yield torch.zeros_like(gain, dtype=torch.bool).index_fill(0, order[: last + 1], True)


def _moved(node: Node, here: Tensor, ledger: Ledger, allowance: float) -> Iterator[Node]:
    """For each question, the tree with that one at its best among the changes that add at most ``allowance``."""
    question = node.question
    yes = node.yes
    no = node.no
    if question is None or yes is None or no is None:
        return
    answers = question.answers(ledger.x)
    coding = ledger.codings[question.name]
    # What a "yes" adds to each row's reward and cost, and then to each code's.
    change = (ledger.at(yes) - ledger.at(no)) * (here & (coding.codes < coding.size))
    by_code = histogram(coding.codes, change, coding.size + 1)[:, :-1]
    if coding.ordered and coding.size > 1:
        gain, extra = running_total(by_code[:, :-1], 1) - (change @ answers.double())[:, None]
        if (position := _best_within(gain, extra, allowance)) is not None:
            yield replace(node, question=coding.cut_at(position, question.if_missing))
    elif not coding.ordered:
        chosen = torch.tensor([level in question.levels for level in coding.levels], device=by_code.device)
        for moved in _levels_to_move(by_code * torch.where(chosen, -1, 1), allowance):
            yield replace(node, question=coding.among((chosen ^ moved).tolist(), question.if_missing))
    yield from (replace(node, yes=tree) for tree in _moved(yes, here & answers, ledger, allowance))
    yield from (replace(node, no=tree) for tree in _moved(no, here & ~answers, ledger, allowance))
