"""One index of a law as a weighted least-squares fit on units: a level, and differences between arms."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sclearn_torch.nuisance.basis import arm_codes
from sclearn_torch.nuisance.model import N_FOLDS
from sclearn_torch.nuisance.network import growth
from sclearn_torch.nuisance.network.batches import Batches
from sclearn_torch.nuisance.network.evidence import (
    ALONE,
    FIXED,
    Equations,
    Posterior,
    Prior,
    factorise,
    learn_penalties,
)
from sclearn_torch.nuisance.network.grid import Axis
from sclearn_torch.nuisance.network.units import Ramp, Unit, Units
from sclearn_torch.runtime.devices import CPU
from sclearn_torch.runtime.group import Group

_LINES, _CURVES = 0, 1
# A curve has this many pieces times the fifth root of the rows per arm, the usual rate, up to the last number.
_PIECES, _PIECES_RATE, _MOST_PIECES = 1.3, 0.2, 16
# Pieces of a spread's curve, and of the coarse ramps that products are first tried with.
_COARSE_PIECES = 3
# So many covariates get curves, and so many are parents of products; the rest enter as lines and as partners.
_MOST_CURVED, _MOST_PARENTS = 32, 96
_ROUNDS, _MOST_GROWN = 4, 150
# A penalty starts at this share of its coefficient's information.
_FIRST_PENALTY = 1e-2
# The chi-square from which a covariate's curve or line is said to matter.
_MATTERS = 15
# Each coefficient's term, and its arm contrast.
_Layout = tuple[Tensor, ...]


@dataclass
class _Term:
    """A unit, with its penalty in the level and, if it ``differs``, between arms. A penalty of zero is not yet set."""

    unit: Unit
    pool: int
    group: int
    differs: bool
    scale: float = 1.0
    penalties: tuple[float, float] = (0.0, 0.0)


class Tower:
    """``reach`` is as for a ``Law``'s channel. ``coefficients`` is (units, arms)."""

    def __init__(self, axes: list[Axis], reach: str, n_arms: int, n_rows: int) -> None:
        """``axes`` are ranked, those that seem to matter most first."""
        self.n_arms, self.codes = n_arms, arm_codes(n_arms, torch.zeros((), device=CPU))
        axes = [] if reach == "arm" else axes
        curved = [axis for axis in axes if axis.bends][:_MOST_CURVED]
        count = min(round(_PIECES * (n_rows / n_arms) ** _PIECES_RATE), _MOST_PIECES)
        lines = [axis.line for axis in axes]
        self.terms = [_Term((), FIXED, 0, True)]
        self.terms += [_Term((r,), _LINES, 1 + j, True, r.high - r.low) for j, r in enumerate(lines)]
        for j, axis in enumerate(curved, len(self.terms)):
            self.terms += [
                _Term((r,), _CURVES, j, True) for r in axis.pieces(count if reach == "full" else _COARSE_PIECES)
            ]
        coarse = [ramp for axis in curved for ramp in axis.pieces(_COARSE_PIECES)]
        self._probes: list[Ramp] = lines + coarse
        self._parents: list[Unit] = [(), *((ramp,) for ramp in lines[:_MOST_PARENTS] + coarse)]
        self.coefficients = self.codes.new_zeros(len(self.terms), n_arms)
        # Chi-squares of each term's level and effect.
        self._evidence = self.codes.new_zeros(len(self.terms), 2)

    @property
    def _grown(self) -> list[Unit]:
        return [term.unit for term in self.terms if term.pool == ALONE]

    def _units(self, like: Tensor, extra: list[Unit] | None = None) -> Units:
        return Units([term.unit for term in self.terms] + (extra or []), like)

    @property
    def differs(self) -> bool:
        """Whether there is evidence that the arms differ at all."""
        return float(self._evidence[:, 1].max()) > _MATTERS

    def covariates(self, *, curved: bool = False, effect: bool = False) -> set[int]:
        """Those that matter; or that do so other than as a line, or in the differences between arms."""
        group = torch.tensor([term.group for term in self.terms], device=CPU)
        evidence = self._evidence[:, 1] if effect else self._evidence.amax(dim=1)
        strong = (torch.bincount(group, evidence)[group] > _MATTERS).tolist()
        used = [term for term, matters in zip(self.terms, strong, strict=True) if matters]
        return {ramp.column for term in used if not (curved and term.pool == _LINES) for ramp in term.unit}

    def fit(self, batches: Batches, target: Tensor, weight: Tensor, current: Tensor) -> Tensor:
        """Regress ``target``, and return the fitted values. ``current`` is the last fit, from which noise is judged."""
        gram, moment = self._sums(batches, target, weight)
        squares, mass = batches.total(torch.stack([(weight * target**2).sum(), weight.sum()])).tolist()

        def dispersion(fitted: Tensor) -> float:
            score = weight * (target - fitted)
            first, second = batches.total(torch.stack([score @ score, score @ (target - fitted)])).tolist()
            return batches.rows.design_effect * first / max(second * mass, 1e-300)

        for remaining in reversed(range(_ROUNDS + 1)):
            posterior = self._solve(gram, moment, squares, dispersion(current), batches.group)
            current = self.predict(batches)
            if not (remaining and self._probes) or len(self._grown) >= _MOST_GROWN:
                break
            residuals = growth.Residuals(weight, weight * (target - current), posterior.noise)
            grown = self._grow(batches, residuals, target, posterior, gram, moment)
            if grown is None:
                break
            gram, moment = grown
        return current

    def _sums(self, batches: Batches, target: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Per arm, U'WU and U'Wz."""
        units, size = self._units(batches.x), len(self.terms)
        sums, root = target.new_zeros(self.n_arms, size + 1, size, dtype=torch.float64), weight.sqrt()
        for arm, batch in batches.by_arm():
            values = units(batches.x[:, batch]).mul_(root[batch])
            sums[arm, :-1] += values @ values.T
            sums[arm, -1] += values @ (root[batch] * target[batch])
        sums = batches.total(sums)
        return sums[:, :-1], sums[:, -1]

    def _layout(self) -> _Layout:
        entries = [(j, c) for j, term in enumerate(self.terms) for c in range(self.n_arms if term.differs else 1)]
        return torch.tensor(entries, device=CPU).unbind(dim=1)

    def _joint(self, gram: Tensor, left: _Layout, right: _Layout) -> Tensor:
        """From each arm's products of units to those of the coefficients in two layouts."""
        total = gram.new_zeros(len(right[0]), len(left[0]))
        for own, codes in zip(gram, self.codes, strict=True):
            half = own.index_select(0, left[0]).mul_(codes[left[1], None]).T.contiguous()
            total.addcmul_(half.index_select(0, right[0]), codes[right[1], None])
        return total.T

    def _by_arm(self, beta: Tensor) -> Tensor:
        """From coefficients (..., count) to (..., units, arms)."""
        term, contrast = self._layout()
        dense = beta.new_zeros(*beta.shape[:-1], len(self.terms), self.n_arms)
        dense[..., term, contrast] = beta
        return dense @ self.codes.T

    def _solve(self, gram: Tensor, moment: Tensor, squares: float, dispersion: float, processes: Group) -> Posterior:
        term, contrast = layout = self._layout()
        role = contrast.clamp(max=1)
        joint = self._joint(gram, layout, layout)
        equations = Equations(joint, (moment[:, term] * self.codes[:, contrast]).sum(dim=0), squares, dispersion)
        group, pool = torch.tensor([(each.group, each.pool) for each in self.terms], device=CPU)[term].T
        scale = joint.new_tensor([each.scale for each in self.terms])[term]
        penalty = joint.new_tensor([each.penalties for each in self.terms])[term, role]
        first = (
            _FIRST_PENALTY * joint.diagonal() * torch.where(pool == FIXED, _FIRST_PENALTY**2, 1.0) + _FIRST_PENALTY**3
        )
        penalty = torch.where((penalty > 0) & (pool != FIXED), penalty, first)
        prior = Prior(penalty, 2 * group + role, torch.where(pool >= 0, 2 * pool + role, pool), scale)
        posterior = learn_penalties(equations, prior, settled=self.terms[0].penalties[0] > 0).agreed(processes)
        table = joint.new_zeros(len(self.terms), 2).index_put_((term, role), posterior.penalty)
        for each, penalties in zip(self.terms, table.tolist(), strict=True):
            each.penalties = tuple(penalties)
        # A coefficient's squared size over its posterior variance.
        beta = posterior.coefficients
        ratio = beta**2 * posterior.penalty / (1 - posterior.freedom).clamp(min=1e-9) / posterior.noise
        self._evidence = torch.zeros_like(table).index_put_((term, role), ratio, accumulate=True)
        self.coefficients = self._by_arm(beta)
        return posterior

    def _grow(
        self,
        batches: Batches,
        residuals: growth.Residuals,
        target: Tensor,
        posterior: Posterior,
        gram: Tensor,
        moment: Tensor,
    ) -> tuple[Tensor, Tensor] | None:
        """Add the units that pass their test and drop the idle ones. Returns the new sums, or None if none passed."""
        parents = self._parents + [unit for unit in self._grown if len(unit) < growth.MAX_FACTORS]
        bars = growth.Bars.among(len(parents) * len(self._probes) // 2 + 1, self.n_arms)
        new = growth.candidates(batches, residuals, parents, self._probes, bars)
        # A unit of the level may yet turn out to differ between arms.
        new += [term.unit for term in self.terms if not term.differs and self.n_arms > 1 and term.unit not in new]
        if not new:
            return None
        size, layout = len(self.terms), self._layout()
        cross, own_moment, score, spread = self._candidate_sums(batches, residuals, target, new)
        every = torch.cartesian_prod(*(torch.arange(k, device=CPU) for k in (len(new), self.n_arms))).unbind(dim=1)
        full = self._joint(cross[:, :, size:], every, every)
        explained = torch.linalg.solve_triangular(posterior.factor, self._joint(cross, every, layout).T, upper=False)
        noise = (spread.sum(dim=0) / cross[:, :, size:].sum(dim=0).diagonal().clamp(min=1e-30)).clamp(
            min=posterior.noise
        )
        chosen = growth.admit(full - explained.T @ explained, score.T @ self.codes, full.diagonal(), noise, bars)
        chosen = batches.group.agreed_choice(chosen)
        if not chosen:
            return None
        again = {new[j] for j, _ in chosen}
        kept = [
            j
            for j, term in enumerate(self.terms)
            if term.pool != ALONE or not (term.unit in again and not term.differs)
        ]
        first_group = max(term.group for term in self.terms) + 1
        self.terms = [self.terms[j] for j in kept]
        self.terms += [_Term(new[j], ALONE, first_group + j, differs) for j, differs in chosen]
        index = kept + [size + j for j, _ in chosen]
        gram = torch.cat([torch.cat([gram, cross[:, :, :size].mT], dim=2), cross], dim=1)
        return gram[:, index][:, :, index], torch.cat([moment, own_moment], dim=1)[:, index]

    def _candidate_sums(
        self, batches: Batches, residuals: growth.Residuals, target: Tensor, new: list[Unit]
    ) -> tuple[Tensor, ...]:
        """Per arm and candidate: its products with all units, old then new; with the target; its score and spread."""
        units, size = self._units(batches.x, new), len(self.terms)
        sums = target.new_zeros(self.n_arms, len(new), size + len(new) + 3, dtype=torch.float64)
        vectors = torch.stack([residuals.weight * target, residuals.score], dim=1)
        for arm, batch in batches.by_arm():
            values = units(batches.x[:, batch])
            own = values[size:]
            sums[arm, :, :-3] += (own * residuals.weight[batch]) @ values.T
            sums[arm, :, -3:-1] += own @ vectors[batch]
            sums[arm, :, -1] += own.square_() @ residuals.score[batch] ** 2
        sums = batches.total(sums)
        return sums[..., :-3], *sums[..., -3:].unbind(dim=2)

    def predict(self, batches: Batches) -> Tensor:
        """Each row's value under its own arm."""
        units, coefficients = self._units(batches.x), self.coefficients.T.float().to(batches.x.device).contiguous()
        return torch.cat([coefficients[arm] @ units(batches.x[:, batch]) for arm, batch in batches.by_arm()])

    def rescale(self, factor: float, shift: float) -> None:
        self.coefficients = self.coefficients * factor
        self.coefficients[0] += shift

    def fold_factors(self, batches: Batches, weight: Tensor) -> Tensor:
        """The factorised equations that leave out each fold, under the present penalties."""
        units, size, root = self._units(batches.x), len(self.terms), weight.sqrt()
        grams = weight.new_zeros(N_FOLDS, self.n_arms, size, size, dtype=torch.float64)
        for arm, fold, batch in batches.by_arm_and_fold():
            values = units(batches.x[:, batch]).mul_(root[batch])
            grams[fold, arm] += values @ values.T
        grams, layout = batches.total(grams), self._layout()
        penalty = grams.new_tensor([term.penalties for term in self.terms])[layout[0], layout[1].clamp(max=1)]
        return torch.stack([factorise(self._joint(others, layout, layout), penalty) for others in grams.sum(0) - grams])

    def cross_fit(self, batches: Batches, weighted_target: Tensor, factors: Tensor) -> Tensor:
        """Every row's values under every arm, (rows, arms), from the coefficients that its fold had no part in."""
        units, (term, contrast) = self._units(batches.x), self._layout()
        moments = weighted_target.new_zeros(N_FOLDS, self.n_arms, len(self.terms), dtype=torch.float64)
        for arm, fold, batch in batches.by_arm_and_fold():
            moments[fold, arm] += units(batches.x[:, batch]) @ weighted_target[batch]
        moments = (batches.total(moments)[:, :, term] * self.codes[:, contrast]).sum(dim=1)
        beta = torch.cholesky_solve((moments.sum(dim=0) - moments)[:, :, None], factors)[:, :, 0]
        folds = self._by_arm(beta).mT.float().to(batches.x.device)
        parts = [folds[fold] @ units(batches.x[:, batch]) for _, fold, batch in batches.by_arm_and_fold()]
        return torch.cat(parts, dim=1).T


def ranked_axes(batches: Batches, signal: Tensor) -> list[Axis]:
    """By how much ``signal`` varies along each, within arms. Few enough to all be used keep their order."""
    axes = batches.axes
    if len(axes) <= _MOST_PARENTS and sum(axis.bends for axis in axes) <= _MOST_CURVED:
        return axes
    weight, strengths = batches.rows.weight.float(), []
    for axis in axes:
        score, mass = batches.total(batches.histogram(axis, weight * signal, weight))
        heights, total = axis.menu()[1].T, mass.sum(dim=1, keepdim=True)
        mean = mass @ heights / total
        gain = (score @ heights - mean * score.sum(dim=1, keepdim=True)) ** 2 / (
            mass @ heights**2 - total * mean**2 + 1
        )
        strengths.append(float(gain.sum(dim=0).max()))
    strengths = batches.group.agreed_choice(strengths)
    return [axes[j] for j in sorted(range(len(axes)), key=lambda j: -strengths[j])]
