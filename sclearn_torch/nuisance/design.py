"""Which basis column, arm contrast and predictor each coefficient belongs to, and its prior."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from sclearn_torch.nuisance.basis import SHAPES, Basis, Term, arm_codes, flexible_basis, linear_basis
from sclearn_torch.nuisance.newton import WEAK_PRECISION, Prior
from sclearn_torch.nuisance.screening import ALWAYS_CURVED, MOST_CURVED, screen
from sclearn_torch.runtime.devices import CPU
from sclearn_torch.runtime.rows import Rows

# The paper's models are penalised above this many covariates, or with fewer rows than this per parameter.
_MAX_UNPENALISED = 5
_ROWS_PER_PARAMETER = 5
# A term's precision starts at this per column, a prior deviation of 0.3 for the whole term; it is then learned.
_FIRST_PRECISION = 10.0
# The log Bayes factor that a term in the level needs.
_LEVEL_EVIDENCE = 0.5
# A spread follows only the lowest waves of a curve.
_COARSE_WAVES = 4
# Every column has a coefficient per arm, and time grows with their cube. Beyond so many arms the basis is cut down.
_MANY_ARMS = 3


class Layout(NamedTuple):
    """Per coefficient: its predictor (ascending), arm contrast, basis column, and index into the terms."""

    predictor: Tensor
    contrast: Tensor
    column: Tensor
    term: Tensor

    def take(self, keep: Tensor) -> Layout:
        return Layout(*(field[keep] for field in self))


class _Coefficient(NamedTuple):
    """One entry of a ``Layout`` and of its ``Prior``."""

    predictor: int
    contrast: int
    column: int
    term: int
    prior_term: int
    precision: float
    min_evidence: float


@dataclass(frozen=True)
class Design:
    basis: Basis
    terms: list[Term]
    layout: Layout
    prior: Prior
    n_arms: int
    n_predictors: int

    def take(self, keep: Tensor, prior: Prior) -> Design:
        return Design(self.basis, self.terms, self.layout.take(keep), prior.take(keep), self.n_arms, self.n_predictors)

    def matrix(self, columns: Tensor, arm: Tensor) -> Tensor:
        """The (coefficients, n) matrix for the given arms, from the basis's (n, width) columns."""
        contrast = self.layout.contrast.to(columns.device)
        column = self.layout.column.to(columns.device)
        return columns.T.contiguous()[column].mul_(arm_codes(self.n_arms, columns).T[:, arm][contrast])

    def spread_out(self, theta: Tensor, like: Tensor) -> Tensor:
        """Coefficients (fits, count) as (fits, basis width, arms, predictors), on the device of ``like``."""
        dense = theta.new_zeros(len(theta), self.basis.width, self.n_arms, self.n_predictors)
        dense[:, self.layout.column, self.layout.contrast, self.layout.predictor] = theta
        return arm_codes(self.n_arms, like) @ dense.to(like.device)

    @property
    def size(self) -> int:
        return len(self.layout.column)

    @property
    def used_terms(self) -> list[Term]:
        return [self.terms[index] for index in self.layout.term.unique().tolist()]

    @property
    def covariates(self) -> list[int]:
        """Those with a term of their own."""
        return sorted({i for term in self.used_terms for i in term.covariates})

    @property
    def shape(self) -> str:
        return max((term.shape for term in self.used_terms), key=SHAPES.index)


def make_design(
    form: str,
    reach: tuple[str, ...],
    x: Tensor,
    signal: Tensor,
    arm: Tensor,
    n_arms: int,
    rows: Rows,
    *,
    is_rival: bool = False,
) -> Design:
    """``form`` is "constant", "linear" (the paper's models) or "auto"; ``signal`` guides the last one's screening.

    A rival to the splines is kept small, since they are the better model for many curves.
    """
    if form == "auto":
        most = ALWAYS_CURVED if is_rival else MOST_CURVED
        focus = screen(x, signal, arm, n_arms, rows, min(most, max(MOST_CURVED * _MANY_ARMS // n_arms, 2)))
        basis, terms = flexible_basis(x, rows.total * min(_MANY_ARMS / n_arms, 1) ** 2, rows, focus)
    else:
        basis, terms = linear_basis(list(range(x.shape[1])) if form == "linear" else [])
    n_parameters = basis.width * n_arms * sum(extent != "arm" for extent in reach)
    is_flexible = form == "auto"
    is_penalised = is_flexible or x.shape[1] > _MAX_UNPENALISED or rows.total < _ROWS_PER_PARAMETER * n_parameters
    # The more terms there are, the more each must show.
    strict_evidence = 1 + math.log(len(terms)) / 2

    entries = []
    for (predictor, extent), (index, term), contrast in product(enumerate(reach), enumerate(terms), range(n_arms)):
        columns = _columns(term, extent, form)
        is_effect = contrast > 0
        is_spread = extent == "coarse"

        # Whether arms differ in spread at all is learned too. Their difference in level is always kept.
        is_always_kept = term.shape == "constant" and not (is_flexible and is_effect and is_spread)
        if is_always_kept or not is_penalised:
            prior_term = -1
            precision = WEAK_PRECISION
        else:
            prior_term = 2 * (predictor * len(terms) + index) + is_effect
            # Effects and spreads are expected to be smaller than the level.
            precision = _FIRST_PRECISION * len(columns) * (1 + 3 * (is_effect + predictor))

        # A false effect would personalise a rule, and a false curve in a propensity would make for wild weights.
        bends_a_propensity = n_arms == 1 and term.shape != "linear"
        if not is_flexible:
            evidence = -math.inf
        elif is_effect or is_spread or bends_a_propensity:
            evidence = strict_evidence
        else:
            evidence = _LEVEL_EVIDENCE
        entries += [_Coefficient(predictor, contrast, each, index, prior_term, precision, evidence) for each in columns]

    def field(name: str, dtype: torch.dtype = torch.long) -> Tensor:
        return torch.tensor([getattr(entry, name) for entry in entries], dtype=dtype, device=CPU)

    prior = Prior(field("precision", torch.float64), field("prior_term"), field("min_evidence", torch.float64))
    return Design(basis, terms, Layout(*map(field, Layout._fields)), prior, n_arms, len(reach))


def _columns(term: Term, extent: str, form: str) -> list[int]:
    if term.shape == "constant" or extent == "full":
        return term.columns
    if extent == "arm":
        return []
    if form != "auto":
        return term.columns
    if term.shape == "smooth":
        return term.columns[:_COARSE_WAVES] if len(term.covariates) == 1 else []
    return term.columns if term.covariates else []
