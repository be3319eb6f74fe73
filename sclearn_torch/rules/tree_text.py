"""A tree in words."""

from __future__ import annotations

import math
from typing import Any

from sclearn_torch.classification.trees.decision import Node, Question
from sclearn_torch.data.columns import Column
from sclearn_torch.runtime.display import Verbatim, percent

_INDENT = "    "


def conditions(question: Question, columns: list[Column]) -> tuple[str, str]:
    """What holds for those who answer yes, and for the rest. Exactly one of the two names missing values."""
    name = question.name
    column = next(column for column in columns if column.name == name)
    if question.cut is None:
        known = column.levels or ["present"]
        sides = question.levels, [level for level in known if level not in question.levels]
        texts = [f"{name} is {' or '.join(side)}" if side else "" for side in sides]
    elif math.isinf(question.cut):
        texts = [f"{name} is known", ""]
    elif column.range is not None and column.range.is_flag:
        texts = [f"{name} is {value:.15g}" for value in column.range[:2]]
    else:
        texts = [f"{name} {sign} {question.cut:.15g}" for sign in ("<=", ">")]
    side = 0 if question.if_missing else 1
    texts[side] = f"{texts[side]} (or missing)" if texts[side] else f"{name} is missing"
    return texts[0], texts[1]


def advice(leaf: Node, arms: list[Any]) -> str:
    return f"give {arms[leaf.label]} ({percent(leaf.share)} of patients)"


def tree_text(root: Node, columns: list[Column], arms: list[Any]) -> Verbatim:
    def lines(node: Node) -> list[str]:
        assert node.question is not None and node.yes is not None and node.no is not None
        found = []
        for condition, child in zip(conditions(node.question, columns), (node.yes, node.no), strict=True):
            if child.question is None:
                found.append(f"if {condition}: {advice(child, arms)}")
            else:
                found += [f"if {condition}:", *(_INDENT + line for line in lines(child))]
        return found

    return Verbatim(advice(root, arms) if root.question is None else "\n".join(lines(root)))
