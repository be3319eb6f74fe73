"""The basis functions that a model starts with, and the order of their coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sclearn_torch.nuisance.basis import arm_codes
from sclearn_torch.nuisance.splines.basis_functions import Product, Ramp
from sclearn_torch.nuisance.splines.batches import Batches
from sclearn_torch.nuisance.splines.knots import Axis
from sclearn_torch.nuisance.splines.penalties import FIXED
from sclearn_torch.runtime.devices import CPU

# The pools of penalties.
LINES, CURVES = range(2)
# A curve has this many pieces times the fifth root of the rows per arm, the usual rate, up to a limit.
_PIECES = 1.3
_MOST_PIECES = 16
# Pieces of a spread's curve, and of the coarse ramps that products are first tried with.
_COARSE_PIECES = 3
# So many covariates get curves, and so many can start a product. The rest enter as lines and as partners.
_MOST_CURVED = 32
_MOST_PARENTS = 96


@dataclass
class Term:
    """A basis function, which has a level and may have an effect: a difference between arms.

    ``penalties`` are for those two, zero until they are learned. The terms of a ``group`` share them.
    """

    function: Product
    pool: int
    group: int
    has_effect: bool = True
    scale: float = 1.0
    penalties: tuple[float, float] = (0.0, 0.0)


def additive_terms(axes: list[Axis], rows_per_arm: float, *, coarse: bool) -> list[Term]:
    """The constant, a line in every covariate, and a piecewise linear curve in the leading ones."""
    terms = [Term((), FIXED, group=0)]
    for axis in axes:
        line = axis.line
        terms.append(Term((line,), LINES, group=len(terms), scale=line.high - line.low))
    n_pieces = _COARSE_PIECES if coarse else min(round(_PIECES * rows_per_arm ** (1 / 5)), _MOST_PIECES)
    for group, axis in enumerate(_curved(axes), len(terms)):
        terms += [Term((ramp,), CURVES, group) for ramp in axis.pieces(n_pieces)]
    return terms


def first_factors(axes: list[Axis]) -> tuple[list[Product], list[Ramp]]:
    """What products are first tried with: the parents, and the ramps that each is multiplied by."""
    lines = [axis.line for axis in axes]
    coarse = [ramp for axis in _curved(axes) for ramp in axis.pieces(_COARSE_PIECES)]
    parents: list[Product] = [(ramp,) for ramp in lines[:_MOST_PARENTS] + coarse]
    return [(), *parents], lines + coarse


def _curved(axes: list[Axis]) -> list[Axis]:
    return [axis for axis in axes if axis.bends][:_MOST_CURVED]


def ranked_axes(batches: Batches, signal: Tensor) -> list[Axis]:
    """By how much ``signal`` varies along each, within arms. Few enough to all be used keep their order."""
    axes = batches.axes
    if len(axes) <= _MOST_PARENTS and sum(axis.bends for axis in axes) <= _MOST_CURVED:
        return axes
    weight = batches.rows.weight.float()
    strengths = []
    for axis in axes:
        totals, weights = batches.total(batches.histogram(axis, weight * signal, weight))
        score, variance = axis.menu_scores(totals, weights)
        strengths.append(float((score**2 / (variance + 1)).sum(dim=0).max()))
    strengths = batches.group.agreed_choice(strengths)
    return [axes[j] for j in sorted(range(len(axes)), key=lambda j: -strengths[j])]


class Layout:
    """Each coefficient's ``term`` and arm ``contrast``. Contrast 0 is the level."""

    def __init__(self, has_effect: list[bool], n_arms: int) -> None:
        entries = [(j, contrast) for j, effect in enumerate(has_effect) for contrast in range(n_arms if effect else 1)]
        self.term, self.contrast = torch.tensor(entries, device=CPU).unbind(dim=1)
        self.n_terms = len(has_effect)
        self.codes = arm_codes(n_arms, self.term)

    @classmethod
    def of(cls, terms: list[Term], n_arms: int) -> Layout:
        return cls([term.has_effect for term in terms], n_arms)

    @property
    def role(self) -> Tensor:
        """0 for a level, and 1 for an effect."""
        return self.contrast.clamp(max=1)

    def totals(self, by_arm: Tensor) -> Tensor:
        """From each arm's sums (..., arms, terms) to the coefficients' (..., count)."""
        return (by_arm[..., self.term] * self.codes[:, self.contrast]).sum(dim=-2)

    def products(self, by_arm: Tensor, other: Layout) -> Tensor:
        """From each arm's products of these terms with the ``other`` ones, to those of their coefficients."""
        total = by_arm.new_zeros(len(other.term), len(self.term))
        for products, codes in zip(by_arm, self.codes, strict=True):
            of_ours = products.index_select(0, self.term).mul_(codes[self.contrast, None]).T.contiguous()
            total.addcmul_(of_ours.index_select(0, other.term), codes[other.contrast, None])
        return total.T

    def by_arm(self, beta: Tensor) -> Tensor:
        """From coefficients (..., count) to each term's under each arm, (..., terms, arms)."""
        by_contrast = beta.new_zeros(*beta.shape[:-1], self.n_terms, len(self.codes))
        by_contrast[..., self.term, self.contrast] = beta
        return by_contrast @ self.codes.T

    def by_role(self, values: Tensor, *, added: bool) -> Tensor:
        """From a value per coefficient to (terms, 2). An effect's contrasts are ``added``, or else share one value."""
        return values.new_zeros(self.n_terms, 2).index_put_((self.term, self.role), values, accumulate=added)

    def penalties(self, terms: list[Term]) -> Tensor:
        return self.codes.new_tensor([term.penalties for term in terms])[self.term, self.role]
