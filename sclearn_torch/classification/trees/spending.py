"""Move a tree's cuts until it just spends a budget.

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
        yes, no = self.recounted(node.yes, here & answers), self.recounted(node.no, here & ~answers)
        return yes and no and replace(node, share=share, yes=yes, no=no)


def spend(root: Node, ledger: Ledger, budget: float) -> Node:
    """The tree nearest to ``root`` that keeps to the budget, as far as moving numeric cuts can find one."""
    everyone = torch.ones_like(ledger.weight, dtype=torch.bool)
    for remaining in reversed(range(_MOVES)):
        cost = float(ledger.at(root)[1].sum())
        allowance = (budget - cost) / (remaining + 1)
        trees = (ledger.recounted(tree, everyone) for tree in _moved(root, everyone, ledger, allowance))
        root = max(filter(None, trees), key=lambda tree: float(ledger.at(tree)[0].sum()), default=root)
    return root


def _moved(node: Node, here: Tensor, ledger: Ledger, allowance: float) -> Iterator[Node]:
    """For each numeric cut, the tree with that one at its best place among those that add at most ``allowance``."""
    question, yes, no = node.question, node.yes, node.no
    if question is None or yes is None or no is None:
        return
    answers, coding = question.answers(ledger.x), ledger.codings[question.name]
    if coding.ordered and coding.size > 1:
        change = (ledger.at(yes) - ledger.at(no)) * (here & (coding.codes < coding.size))
        gain, extra = (
            histogram(coding.codes, change, coding.size + 1)[:, :-2].cumsum(dim=1)
            - (change @ answers.double())[:, None]
        )
        if (extra <= allowance).any():
            position = int(gain.masked_fill(extra > allowance, -torch.inf).argmax())
            yield replace(node, question=coding.cut_at(position, question.if_missing))
    yield from (replace(node, yes=tree) for tree in _moved(yes, here & answers, ledger, allowance))
    yield from (replace(node, no=tree) for tree in _moved(no, here & ~answers, ledger, allowance))
