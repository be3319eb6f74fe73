"""Which basis column, arm contrast and channel each coefficient belongs to, and its prior."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sclearn_torch.nuisance.basis import SHAPES, Basis, Term, arm_codes, flexible_basis, linear_basis
from sclearn_torch.nuisance.newton import Prior
from sclearn_torch.nuisance.screening import screen
from sclearn_torch.runtime.devices import CPU
from sclearn_torch.runtime.rows import Rows

# Too weak to move an estimate, but enough to keep it finite under separation and collinearity.
WEAK_PRECISION = 1e-2
_MAX_UNPENALISED = 5
_ROWS_PER_PARAMETER = 5


@dataclass(frozen=True)
class Design:
    """``layout`` is (4, coefficients): channel (ascending), arm contrast, basis column, and index into ``terms``."""

    basis: Basis
    terms: list[Term]
    layout: Tensor
    prior: Prior
    n_arms: int
    n_channels: int

    def take(self, keep: Tensor, prior: Prior) -> Design:
        return Design(self.basis, self.terms, self.layout[:, keep], prior.take(keep), self.n_arms, self.n_channels)

    def matrix(self, columns: Tensor, arm: Tensor) -> Tensor:
        """The (coefficients, n) matrix for the given arms, from the basis's (n, width) columns."""
        _, contrast, column, _ = self.layout.to(columns.device)
        return columns.T.contiguous()[column].mul_(arm_codes(self.n_arms, columns).T[:, arm][contrast])

    def spread_out(self, theta: Tensor, like: Tensor) -> Tensor:
        """Coefficients (fits, count) as (fits, basis width, arms, channels), on the device of ``like``."""
        channel, contrast, column, _ = self.layout
        dense = theta.new_zeros(len(theta), self.basis.width, self.n_arms, self.n_channels)
        dense[:, column, contrast, channel] = theta
        return arm_codes(self.n_arms, like) @ dense.to(like.device)

    @property
    def used_terms(self) -> list[Term]:
        return [self.terms[index] for index in self.layout[3].unique().tolist()]

    @property
    def covariates(self) -> list[int]:
        """Those with a term of their own."""
        return sorted({i for term in self.used_terms for i in term.covariates})

    @property
    def shape(self) -> str:
        return max((term.shape for term in self.used_terms), key=SHAPES.index)


def make_design(
    form: str, reach: tuple[str, ...], x: Tensor, signal: Tensor, arm: Tensor, n_arms: int, rows: Rows
) -> Design:
    """``form`` is "constant", "linear" (the paper's models) or "auto"; ``signal`` guides the last one's screening."""
    if form == "auto":
        basis, terms = flexible_basis(x, rows, *screen(x, signal, arm, n_arms, rows))
    else:
        basis, terms = linear_basis(list(range(x.shape[1])) if form == "linear" else [])
    n_parameters = basis.width * n_arms * sum(extent != "arm" for extent in reach)
    penalised = form == "auto" or x.shape[1] > _MAX_UNPENALISED or rows.total < _ROWS_PER_PARAMETER * n_parameters
    # A term that lets arms differ is what personalises a rule, so the more there are, the more each must show.
    # So must a curve in a propensity (one "arm"), since a false one makes for wild weights.
    hurdles = (0.5, 1 + math.log(len(terms)) / 2) if form == "auto" else (-math.inf, -math.inf)

    entries = []
    for channel, extent in enumerate(reach):
        for index, term in enumerate(terms):
            columns = _columns(term, extent, form)
            for contrast in range(n_arms):
                effect = contrast > 0
                # Whether arms differ in spread at all is learned too; their difference in level is always kept.
                free = term.shape == "constant" and not (form == "auto" and effect and extent == "coarse")
                label = -1 if free or not penalised else 2 * (channel * len(terms) + index) + effect
                precision = WEAK_PRECISION if label < 0 else 10.0 * len(columns) * (1 + 3 * (effect + channel))
                hurdle = hurdles[effect or extent == "coarse" or (n_arms == 1 and term.shape != "linear")]
                entries += [(channel, contrast, column, index, label, precision, hurdle) for column in columns]
    table = torch.tensor(entries, dtype=torch.float64, device=CPU).T
    prior = Prior(table[5].clone(), table[4].long(), table[6])
    return Design(basis, terms, table[:4].long(), prior, n_arms, len(reach))


def _columns(term: Term, extent: str, form: str) -> list[int]:
    if term.shape == "constant" or extent == "full":
        return term.columns
    if extent == "arm":
        return []
    if form != "auto":
        return term.columns
    if term.shape == "smooth":
        return term.columns[:4] if len(term.covariates) == 1 else []
    return term.columns if term.covariates else []
