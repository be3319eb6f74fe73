"""One linear predictor, as a penalised weighted least-squares fit that grows its own basis.

    minimise  sum_i w_i (z_i - eta(x_i, a_i))^2 + sum_j penalty_j beta_j^2.

Each round learns the penalties, searches the residuals for products of ramps, and admits those that pass a test.
"""

from __future__ import annotations

import torch
from torch import Tensor

from sclearn_torch.nuisance.splines import growth
from sclearn_torch.nuisance.splines.admission import CandidateSums, admitted
from sclearn_torch.nuisance.splines.basis_functions import BasisFunctions, Product
from sclearn_torch.nuisance.splines.batches import Batches
from sclearn_torch.nuisance.splines.knots import Axis
from sclearn_torch.nuisance.splines.penalties import ALONE, FIXED, Equations, Posterior, Prior, learn_penalties
from sclearn_torch.nuisance.splines.terms import LINES, Layout, Term, additive_terms, first_factors
from sclearn_torch.runtime.devices import CPU, gram_of

# Rounds of growth in one fit, and the products after which there are no more: time grows with their cube.
_ROUNDS = 4
_MOST_PRODUCTS = 150
# A penalty starts at this share of its coefficient's information. The constant's stays at the cube of it.
_FIRST_PENALTY = 1e-2
# The chi-square from which a covariate's curve or line is said to matter.
_MATTERS = 15


class SplinePredictor:
    """``reach`` is as for a ``Law``. ``axes`` are ranked, those that seem to matter most first."""

    def __init__(self, axes: list[Axis], reach: str, n_arms: int, n_rows: int) -> None:
        axes = [] if reach == "arm" else axes
        self.n_arms = n_arms
        self.terms = additive_terms(axes, n_rows / n_arms, coarse=reach != "full")
        self._parents, self._ramps = first_factors(axes)
        # Each term's coefficient under each arm, and the chi-squares of its level and its effect.
        self._coefficients = torch.zeros(len(self.terms), n_arms, dtype=torch.float64, device=CPU)
        self._chi_squares = self._coefficients.new_zeros(len(self.terms), 2)

    @property
    def functions(self) -> list[Product]:
        return [term.function for term in self.terms]

    @property
    def has_effect(self) -> bool:
        """Whether there is evidence that the arms differ at all."""
        return float(self._chi_squares[:, 1].max()) > _MATTERS

    def covariates(self, *, curved: bool = False, effect: bool = False) -> set[int]:
        """Those that matter; or that do so other than as a line, or in the differences between arms."""
        group = torch.tensor([term.group for term in self.terms], device=CPU)
        chi_squares = self._chi_squares[:, 1] if effect else self._chi_squares.amax(dim=1)
        group_matters = (torch.bincount(group, chi_squares) > _MATTERS).tolist()
        terms = [term for term in self.terms if group_matters[term.group]]
        if curved:
            terms = [term for term in terms if term.pool != LINES]
        return {ramp.column for term in terms for ramp in term.function}

    def predict(self, batches: Batches) -> Tensor:
        """Each row's value under its own arm."""
        basis = BasisFunctions(self.functions, batches.x)
        by_arm = self._coefficients.T.float().to(batches.x.device).contiguous()
        return batches.values_by_arm(lambda arm, batch: by_arm[arm] @ basis(batches.x[:, batch]))

    def rescale(self, factor: float, shift: float) -> None:
        self._coefficients = self._coefficients * factor
        self._coefficients[0] += shift

    def fit(self, batches: Batches, response: Tensor, weight: Tensor, fitted: Tensor) -> Tensor:
        """Returns the new fitted values. The noise is first judged from those ``fitted`` before."""
        gram, moment = self._sums(batches, response, weight)
        totals = torch.stack([(weight * response**2).sum(), weight.sum()])
        squares, total_weight = batches.total(totals).tolist()
        for round_number in range(_ROUNDS + 1):
            dispersion = _dispersion(batches, response - fitted, weight, total_weight)
            posterior = self._solve(batches, gram, moment, squares, dispersion)
            fitted = self.predict(batches)
            may_grow = bool(self._ramps) and round_number < _ROUNDS and len(self._products) < _MOST_PRODUCTS
            if not may_grow:
                break
            residuals = growth.Residuals(weight, weight * (response - fitted), posterior.noise_variance)
            grown = self._grow(batches, residuals, response, posterior, gram, moment)
            if grown is None:
                break
            gram, moment = grown
        return fitted

    @property
    def _products(self) -> list[Product]:
        """Those that were grown."""
        return [term.function for term in self.terms if term.pool == ALONE]

    def _sums(self, batches: Batches, response: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Per arm, B'WB and B'Wz."""
        basis = BasisFunctions(self.functions, batches.x)
        root = weight.sqrt()

        def sums(batch: slice) -> tuple[Tensor, Tensor]:
            values = basis(batches.x[:, batch]).mul_(root[batch])
            return gram_of(values), values @ (root[batch] * response[batch])

        gram, moment = batches.sums_by_arm(sums)
        return gram, moment

    def _solve(self, batches: Batches, gram: Tensor, moment: Tensor, squares: float, dispersion: float) -> Posterior:
        """Learn the penalties and the coefficients, and keep them."""
        layout = Layout.of(self.terms, self.n_arms)
        equations = Equations(layout.products(gram, layout), layout.totals(moment), squares, dispersion)
        was_solved = self.terms[0].penalties[0] > 0
        posterior = learn_penalties(equations, self._prior(layout, equations), settled=was_solved)
        posterior = posterior.agreed(batches.group)
        for term, (level, effect) in zip(
            self.terms, layout.by_role(posterior.penalty, added=False).tolist(), strict=True
        ):
            term.penalties = (level, effect)
        self._chi_squares = layout.by_role(posterior.chi_squares, added=True)
        self._coefficients = layout.by_arm(posterior.coefficients)
        return posterior

    def _prior(self, layout: Layout, equations: Equations) -> Prior:
        """Levels and effects have groups and pools of their own."""
        group = torch.tensor([term.group for term in self.terms], device=CPU)[layout.term]
        pool = torch.tensor([term.pool for term in self.terms], device=CPU)[layout.term]
        scale = equations.gram.new_tensor([term.scale for term in self.terms])[layout.term]
        learned = layout.penalties(self.terms)
        lightness = torch.where(pool == FIXED, _FIRST_PENALTY**2, 1.0)
        first = _FIRST_PENALTY * equations.gram.diagonal() * lightness + _FIRST_PENALTY**3
        penalty = torch.where((learned > 0) & (pool != FIXED), learned, first)
        return Prior(penalty, 2 * group + layout.role, torch.where(pool >= 0, 2 * pool + layout.role, pool), scale)

    def _grow(
        self,
        batches: Batches,
        residuals: growth.Residuals,
        response: Tensor,
        posterior: Posterior,
        gram: Tensor,
        moment: Tensor,
    ) -> tuple[Tensor, Tensor] | None:
        """Add the products that pass their test. Returns the enlarged sums, or None if none passed."""
        parents = self._parents + [product for product in self._products if len(product) < growth.MAX_FACTORS]
        bars = growth.Bars.among(len(parents) * len(self._ramps) // 2 + 1, self.n_arms)
        candidates = growth.candidates(batches, residuals, parents, self._ramps, bars)
        if self.n_arms > 1:
            # A product in the level may yet turn out to have an effect.
            without_effect = [term.function for term in self.terms if not term.has_effect]
            candidates += [product for product in without_effect if product not in candidates]
        if not candidates:
            return None
        sums = CandidateSums.of(batches, residuals, response, self.functions, candidates)
        chosen = admitted(sums, Layout.of(self.terms, self.n_arms), posterior, bars)
        chosen = batches.group.agreed_choice(chosen)
        if not chosen:
            return None

        n_before = len(self.terms)
        first_group = max(term.group for term in self.terms) + 1
        new = [Term(candidates[j], ALONE, first_group + j, has_effect) for j, has_effect in chosen.items()]
        replaced = {term.function for term in new}
        kept = [j for j, term in enumerate(self.terms) if term.has_effect or term.function not in replaced]
        self.terms = [self.terms[j] for j in kept] + new

        index = kept + [n_before + j for j in chosen]
        of_old = torch.cat([gram, sums.with_old.mT], dim=2)
        of_new = torch.cat([sums.with_old, sums.with_new], dim=2)
        gram = torch.cat([of_old, of_new], dim=1)
        moment = torch.cat([moment, sums.moment], dim=1)
        return gram[:, index][:, :, index], moment[:, index]


def _dispersion(batches: Batches, residual: Tensor, weight: Tensor, total_weight: float) -> float:
    """The noise variance per unit of weighted residual squares: a sandwich estimate, enlarged for groups."""
    score = weight * residual
    score_squares, residual_squares = batches.total(torch.stack([score @ score, score @ residual])).tolist()
    return batches.rows.design_effect * score_squares / max(residual_squares * total_weight, 1e-300)
