"""A tree rule as a diagram."""

from __future__ import annotations

import textwrap
from string import ascii_uppercase
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from sclearn_torch.classification.trees.decision import Node
from sclearn_torch.report.figures.style import arm_colour, text
from sclearn_torch.report.restrictions import exception_lines
from sclearn_torch.report.tree import advice, branches, categories_by_answer
from sclearn_torch.rules.fitted import Rule

# The size of the text in points, the characters of it that fit in an inch, and the height of a line in inches.
_FONT_SIZE = 9
_CHARACTERS_PER_INCH = 12
_LINE_HEIGHT = 0.16
# In inches: the least width of a diagram, the least width of a leaf, and the height of each level of the tree.
_LEAST_WIDTH = 7.5
_LEAF_WIDTH = 1.6
_LEVEL_HEIGHT = 1.1
# A set of categories that would take more lines in its box goes into the key.
_MOST_LINES = 2


class TreeDiagram:
    """The layout of a tree. Each box states the condition that leads to it, and a leaf also states the arm.

    Leaves stand at 0, 1, 2, ... from the left. A long set of categories gets a letter, which a key below explains.
    """

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self._n_leaves = sum(node.question is None for node in rule.tree.walk())
        self._width = max(_LEAST_WIDTH, _LEAF_WIDTH * self._n_leaves)
        self._leaf_depths: list[int] = []
        # A box is its position, its text and its colour. A fork is the x and the y of a node and its two children.
        self._boxes: list[tuple[float, int, str, Any]] = []
        self._forks: list[tuple[list[float], list[int]]] = []
        self._sets: list[str] = []
        self._place(rule.tree, "all patients", frozenset(), 0)
        self._key = self._wrapped(self._sets)
        exceptions = self._wrapped(exception_lines(rule))
        self._title = [*exceptions, "subject to that:"] if exceptions else []

    @property
    def inches(self) -> tuple[float, float]:
        """The width and the height of a figure with room for the whole diagram."""
        n_lines = len(self._key) + len(self._title)
        return self._width, _LEVEL_HEIGHT * (max(self._leaf_depths) + 1) + _LINE_HEIGHT * n_lines

    def draw(self, ax: Axes) -> None:
        """Draw the diagram. In a figure that is narrower than ``inches``, the text is smaller in proportion."""
        size = _FONT_SIZE * min(1, ax.figure.bbox.width / ax.figure.dpi / self._width)
        for across, down in self._forks:
            ax.plot(across, down, color="0.5", linewidth=1)
        for place, height, label, colour in self._boxes:
            box = {"boxstyle": "round", "facecolor": colour, "edgecolor": "0.5"}
            ax.text(place, height, text(label), ha="center", va="center", bbox=box, fontsize=size)
        ax.set(xlim=(-0.5, self._n_leaves - 0.5), ylim=(-max(self._leaf_depths) - 0.6, 0.3))
        ax.set_axis_off()
        if self._key:
            ax.text(0, 0, text("\n".join(self._key)), va="top", fontsize=size, transform=ax.transAxes)
        if self._title:
            ax.set_title(text("\n".join(self._title)), loc="left", fontsize=size)

    @property
    def _characters_in_a_leaf(self) -> int:
        return int(_CHARACTERS_PER_INCH * self._width / self._n_leaves) - 2

    def _place(self, node: Node, condition: str, known: frozenset[str], depth: int) -> float:
        """Lay out the node and all below it, and return its position from the left."""
        colour: Any = "0.94"
        if node.question is None:
            place = float(len(self._leaf_depths))
            self._leaf_depths.append(depth)
            lines = [condition, *advice(node, self._rule)]
            width = self._characters_in_a_leaf
            colour = 0.7 + 0.3 * np.array(to_rgb(arm_colour(node.label)))
        else:
            children = self._lettered_branches(node, known)
            yes, no = (self._place(child, words, further, depth + 1) for words, child, further in children)
            place = (yes + no) / 2
            self._forks.append(([yes, place, no], [-depth - 1, -depth, -depth - 1]))
            lines = [condition]
            width = 3 * self._characters_in_a_leaf // 2
        label = "\n".join(textwrap.fill(line, width) for line in lines)
        self._boxes.append((place, -depth, label, colour))
        return place

    def _lettered_branches(self, node: Node, known: frozenset[str]) -> list[tuple[str, Node, frozenset[str]]]:
        """Return the node's ``branches``, with a letter in place of each long set of categories."""
        question = node.question
        assert question is not None
        columns = self._rule.encoder.columns
        children = list(branches(node, columns, known))
        for k, categories in enumerate(categories_by_answer(question, columns) if question.cut is None else []):
            words, child, further = children[k]
            if len(categories) > 1 and len(words) > _MOST_LINES * self._characters_in_a_leaf:
                number = len(self._sets)
                letter = ascii_uppercase[number] if number < len(ascii_uppercase) else str(number + 1)
                unbroken = (category.replace(" ", "\N{NO-BREAK SPACE}") for category in categories)
                self._sets.append(f"Set {letter}: {'; '.join(unbroken)}")
                children[k] = (words.replace(" or ".join(categories), f"in set {letter}"), child, further)
        return children

    def _wrapped(self, paragraphs: list[str]) -> list[str]:
        width = int(_CHARACTERS_PER_INCH * self._width)
        return [line for paragraph in paragraphs for line in textwrap.wrap(paragraph, width, subsequent_indent="    ")]
