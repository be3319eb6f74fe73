"""A tree in words."""

from __future__ import annotations

import math
from collections.abc import Iterator

from sclearn_torch.classification.trees.decision import Node, Question
from sclearn_torch.data.covariates.columns import Column
from sclearn_torch.report.parts import Verbatim
from sclearn_torch.report.restrictions import exception_lines
from sclearn_torch.rules.fitted import Rule
from sclearn_torch.runtime.formatting import percent

_INDENT = "    "


def categories_by_answer(question: Question, columns: list[Column]) -> tuple[list[str], list[str]]:
    """Return the categories that answer a question about categories with yes, and those that answer it with no."""
    known = next(column for column in columns if column.name == question.name).levels or ["present"]
    return list(question.levels), [level for level in known if level not in question.levels]


def _conditions(question: Question, columns: list[Column]) -> list[str]:
    """Describe the non-missing values that answer yes, and those that answer no. A side with none is left empty."""
    name = question.name
    column = next(column for column in columns if column.name == name)
    if question.cut is None:
        texts = [f"{name} is {' or '.join(side)}" if side else "" for side in categories_by_answer(question, columns)]
    elif math.isinf(question.cut):
        texts = [f"{name} is known", ""]
    elif column.range is not None and column.range.is_flag:
        texts = [f"{name} is {value:.15g}" for value in column.range[:2]]
    else:
        texts = [f"{name} {sign} {question.cut:.15g}" for sign in ("<=", ">")]
    return texts


def branches(node: Node, columns: list[Column], known: frozenset[str]) -> Iterator[tuple[str, Node, frozenset[str]]]:
    """Yield, for each child of ``node``, its condition in words, the child, and the columns known there.

    A column is *known* at a node if no patient with a missing value in it can reach that node. The argument ``known``
    has those of ``node`` itself.
    """
    question = node.question
    assert question is not None and node.yes is not None and node.no is not None
    for text, child, answer in zip(_conditions(question, columns), (node.yes, node.no), (True, False), strict=True):
        if answer != question.if_missing or question.name in known:
            yield text, child, known | {question.name}
        else:
            yield f"{text} (or missing)" if text else f"{question.name} is missing", child, known


def advice(leaf: Node, rule: Rule) -> tuple[str, str]:
    """Return two phrases for a leaf: which arm to give, and the share of patients who reach it."""
    arm = rule.arms[leaf.label]
    share = percent(leaf.share)
    if rule.restrictions is not None and leaf.label in rule.restrictions.arms:
        return f"give {arm} unless barred above", f"{share} of patients come here"
    return f"give {arm}", f"{share} of patients"


def tree_text(rule: Rule) -> Verbatim:
    """Return the rule as indented text: the restrictions, if any, and then the tree."""
    root = rule.tree
    columns = rule.encoder.columns

    def leaf_text(leaf: Node) -> str:
        return "{} ({})".format(*advice(leaf, rule))

    def lines(node: Node, known: frozenset[str]) -> list[str]:
        found = []
        for condition, child, further in branches(node, columns, known):
            if child.question is None:
                found.append(f"if {condition}: {leaf_text(child)}")
            else:
                found += [f"if {condition}:", *(_INDENT + line for line in lines(child, further))]
        return found

    card = [leaf_text(root)] if root.question is None else lines(root, frozenset())
    if exceptions := exception_lines(rule):
        card = [*exceptions, "subject to that:", *(_INDENT + line for line in card)]
    return Verbatim("\n".join(card))
