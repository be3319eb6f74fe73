"""Find the products of ramps that would most improve a tower, in its level or in the differences between arms.

One matrix product scores every pair of a parent and a coarse ramp. The best pairs have their ramps placed finely,
from histograms, and are then admitted one by one on their exact gain.

References
----------
Friedman (1991). Multivariate adaptive regression splines. Annals of Statistics 19, 1-67.
Lou, Caruana, Gehrke and Hooker (2013). Accurate intelligible models with pairwise interactions. KDD, 623-631.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor

from sclearn_torch.nuisance.network.batches import Batches
from sclearn_torch.nuisance.network.grid import Axis
from sclearn_torch.nuisance.network.units import Ramp, Unit, Units
from sclearn_torch.runtime.devices import CPU

MAX_FACTORS = 3
# False products expected in one search of pure noise. Placing ramps finely, and searching again, adds ten times more.
_FALSE_UNITS = 0.01
# Coarse ramps understate a gain, so a pair is looked at closely from this share of the bar.
_PROMISING = 0.6
# Pairs looked at in one round, for the level and as many for the arms.
_PAIRS = 10
# A candidate counts only with this share of its variance left unexplained by the present units.
_NOVEL = 1e-3
_TINY = 1e-30


class Residuals(NamedTuple):
    """Each row's ``weight``, its residual times that (the ``score``), and the variance of a score per unit weight."""

    weight: Tensor
    score: Tensor
    noise: float


class Bars(NamedTuple):
    """The chi-squares that a unit must pass, in the level and in the differences between arms."""

    level: float
    effect: float

    @classmethod
    def among(cls, n_tests: int, n_arms: int) -> Bars:
        return cls(*(float(chdtri(max(freedom, 1), _FALSE_UNITS / n_tests)) for freedom in (1, n_arms - 1)))

    def ratios(self, score: Tensor, variance: Tensor) -> Tensor:
        """From sums by arm on the first axis: each chi-square over its bar, the level's and then the effect's."""
        level = score.sum(dim=0) ** 2 / variance.sum(dim=0).clamp(min=_TINY)
        every = (score**2 / variance.clamp(min=_TINY)).sum(dim=0)
        return torch.stack([level / self.level, (every - level) / self.effect])


def candidates(
    batches: Batches, residuals: Residuals, parents: list[Unit], probes: list[Ramp], bars: Bars
) -> list[Unit]:
    """Units worth an exact test, shortest first."""
    axes = {axis.column: axis for axis in batches.axes}
    found: dict[Unit, None] = {}
    for role, parent, probe in _promising_pairs(batches, residuals, parents, probes, bars):
        ramp = _place(batches, residuals, parent, axes[probe.column], role, bars) or probe
        if len(parent) == 1:
            parent = (_place(batches, residuals, (ramp,), axes[parent[0].column], role, bars) or parent[0],)
        # The pair as it is, and the corners in which it may live alone.
        corners = product(*(_sides(each) for each in (*parent, ramp))) if len(parent) == 1 else []
        extended = [(*parent, side) for side in _sides(ramp)] if len(parent) > 1 else []
        singles = [(ramp,), parent] if len(parent) == 1 else [(ramp,)]
        found.update(dict.fromkeys(tuple(sorted(unit)) for unit in (*singles, (*parent, ramp), *corners, *extended)))
    return sorted(found, key=len)


def _sides(ramp: Ramp) -> tuple[Ramp, Ramp]:
    """The ramp that is zero below, and the one that is zero above."""
    return ramp._replace(centre=0.0), ramp._replace(centre=1.0)


def _promising_pairs(
    batches: Batches, residuals: Residuals, parents: list[Unit], probes: list[Ramp], bars: Bars
) -> list[tuple[int, Unit, Ramp]]:
    """The role (0 for the level), parent and probe of the best pairs, one for each set of covariates."""
    left, right = Units(parents, batches.x), Units([(probe,) for probe in probes], batches.x)
    sums = batches.x.new_zeros(2, batches.n_arms, len(parents), len(probes))
    # A variance is the larger of the model's and the observed one, so that one wild row cannot make a pair.
    variance = torch.maximum(residuals.score**2, residuals.weight * residuals.noise)
    variance *= residuals.noise * float(batches.total(residuals.weight.sum()) / batches.total(variance.sum()))
    for arm, batch in batches.by_arm():
        first, second = left(batches.x[:, batch]), right(batches.x[:, batch])
        sums[0, arm].addmm_(first, (second * residuals.score[batch]).T)
        sums[1, arm].addmm_(first.square_(), second.square_().mul_(variance[batch]).T)
    pairs = []
    for role, ratios in enumerate(bars.ratios(*batches.total(sums)).flatten(1)):
        best = ratios.topk(min(len(ratios), _PAIRS**2 * 3))
        seen: set[tuple[int, ...]] = set()
        for position in best.indices[best.values > _PROMISING].tolist():
            parent, probe = parents[position // len(probes)], probes[position % len(probes)]
            columns = tuple(sorted(ramp.column for ramp in (*parent, probe)))
            if columns not in seen and len(seen) < _PAIRS:
                seen.add(columns)
                pairs.append((role, parent, probe))
    return batches.group.agreed_choice(pairs)


def _place(batches: Batches, residuals: Residuals, parent: Unit, axis: Axis, role: int, bars: Bars) -> Ramp | None:
    """The ramp on ``axis`` that gains most as a factor of ``parent``; None if there is no choice."""
    if not axis.bends:
        return None
    values = Units([parent], batches.x)(batches.x)[0]
    score, weight = batches.total(batches.histogram(axis, values * residuals.score, values**2 * residuals.weight))
    ramps, heights = axis.menu()
    mass = weight.sum(dim=1, keepdim=True).clamp(min=_TINY)
    mean = weight @ heights.T / mass
    variance = (weight @ heights.T**2 - mass * mean**2).clamp(min=_NOVEL**2 * mass)
    ratios = bars.ratios(score @ heights.T - mean * score.sum(dim=1, keepdim=True), variance)
    return batches.group.agreed_choice(ramps[int(ratios[role].argmax())])


def admit(information: Tensor, score: Tensor, full: Tensor, noise: Tensor, bars: Bars) -> list[tuple[int, bool]]:
    """Forward selection: the candidates that pass a bar, each with whether it is to differ between arms.

    ``score`` (candidates, contrasts) and its flattened ``information`` are net of the present units, and ``full`` is
    that diagonal before netting. ``noise`` is per candidate.
    """
    count, width = score.shape
    information = information + torch.diag(_NOVEL * full.flatten() + _TINY)
    score, open_, chosen = score.flatten(), torch.ones(count, dtype=torch.bool, device=CPU), []
    while open_.any():
        own = information.view(count, width, count, width).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
        factor, failed = torch.linalg.cholesky_ex(own)
        parts = torch.linalg.solve_triangular(factor, score.view(count, width, 1), upper=False)[..., 0] ** 2
        ratios = torch.stack([parts[:, 0] / bars.level, parts[:, 1:].sum(dim=1) / bars.effect]) / noise
        ratios = torch.where(open_ & (failed == 0), ratios, 0.0)
        if not ratios.max() > 1:
            break
        best = int(ratios.sum(dim=0).masked_fill(ratios.amax(dim=0) <= 1, 0).argmax())
        differs = bool(ratios[1, best] > 1)
        taken = slice(best * width, best * width + (width if differs else 1))
        pull = torch.linalg.solve(information[taken, taken], information[taken]).T
        score, information = score - pull @ score[taken], information - pull @ information[taken]
        open_[best] = False
        chosen.append((best, differs))
    return chosen
