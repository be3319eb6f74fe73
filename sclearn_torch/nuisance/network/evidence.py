"""Ridge regression in which each group of coefficients has its own penalty, learned from the marginal likelihood.

The groups of one pool share a Student prior. So where many covariates each matter a little all are kept, shrunk
alike, and where few matter the rest are shrunk to nothing.

References
----------
MacKay (1992). Bayesian interpolation. Neural Computation 4, 415-447.
Tipping (2001). Sparse Bayesian learning and the relevance vector machine. JMLR 1, 211-244.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from sclearn_torch.runtime.devices import CPU
from sclearn_torch.runtime.group import Group

# A group that stays as it is, and one that learns its penalty alone. Pools count from zero.
FIXED, ALONE = -2, -1
# The Student prior's degrees of freedom. A lone coefficient then escapes an empty pool at z^2 of about 8.
_DEGREES = 1.5
# The Gram matrix is summed in float32, so it is only known to about this share of its diagonal.
_ROUNDING = 2e-6
# A penalty stays within this factor of the information, so that it can always come back.
_RANGE = 1e4
# Penalties have settled when no group's degrees of freedom move by more than this.
_SETTLED = 0.2
# At most so many updates: from the start, and after a few units have been added.
_MAX_UPDATES = (6, 2)
# What is added to a unit diagonal for float32's sake, and the degrees of freedom below which a coefficient is dormant.
_ROUGH, _DORMANT = 2e-5, 0.02
_TINY = 1e-100


class Equations(NamedTuple):
    """Weighted least squares: U'WU, U'Wz and z'Wz. The noise variance is ``dispersion`` times the residual squares."""

    gram: Tensor
    moment: Tensor
    squares: float
    dispersion: float


class Prior(NamedTuple):
    """Per coefficient: its present penalty, its group, that group's pool, and its size relative to the group's."""

    penalty: Tensor
    group: Tensor
    pool: Tensor
    scale: Tensor

    def by_group(self, values: Tensor) -> Tensor:
        return torch.bincount(self.group, values)[self.group]

    @property
    def sizes(self) -> Tensor:
        return self.by_group(torch.ones_like(self.scale))


class Posterior(NamedTuple):
    """``factor`` is the Cholesky factor of the Gram matrix plus ``penalty``; ``freedom`` is per coefficient."""

    coefficients: Tensor
    penalty: Tensor
    factor: Tensor
    freedom: Tensor
    noise: float

    def agreed(self, processes: Group) -> Posterior:
        """The first process's. Its factor is large, and stays: what is decided from that is agreed on in turn."""
        coefficients, penalty, freedom, noise = processes.agreed_choice(
            (self.coefficients, self.penalty, self.freedom, self.noise)
        )
        return Posterior(coefficients, penalty, self.factor, freedom, noise)


def factorise(gram: Tensor, penalty: Tensor) -> Tensor:
    """Of one matrix or a batch. More is added to the diagonal where rounding has made it indefinite."""
    diagonal, rounding = gram.diagonal(dim1=-2, dim2=-1), _ROUNDING
    while True:
        factor, failed = torch.linalg.cholesky_ex(gram + torch.diag_embed(penalty + rounding * diagonal))
        if not failed.any():
            return factor
        if rounding > 1:
            raise FloatingPointError("A nuisance model met values that are not finite. Look for extremes in X and y.")
        rounding *= _RANGE**0.5


def _freedom(gram: Tensor, penalty: Tensor) -> Tensor:
    """Each coefficient's share of a degree of freedom. Two digits serve, so this costliest step is in float32."""
    unit = (gram.diagonal() + penalty).rsqrt()
    factor = factorise((gram * unit * unit[:, None]).float(), (penalty * unit**2 + _ROUGH).float())
    inverse = torch.linalg.solve_triangular(factor, torch.eye(len(gram), dtype=factor.dtype, device=CPU), upper=False)
    return (1 - (penalty * unit**2 + _ROUGH) * inverse.square_().sum(dim=0)).clamp(min=_ROUNDING)


def learn_penalties(equations: Equations, prior: Prior, *, settled: bool) -> Posterior:
    """Update the penalties until they settle; at most a few times if most of them had ``settled`` before."""
    gram, moment, penalty, before = equations.gram, equations.moment, prior.penalty, None
    for remaining in reversed(range(_MAX_UPDATES[settled] + 1)):
        factor = factorise(gram, penalty)
        beta = torch.cholesky_solve(moment[:, None], factor)[:, 0]
        left = max(equations.squares - float(beta @ (2 * moment - gram @ beta)), equations.squares / _RANGE)
        noise = max(equations.dispersion * left, torch.finfo(torch.float32).tiny)
        # A coefficient whose penalty dwarfs its information hardly affects the others.
        own = gram.diagonal() / (gram.diagonal() + penalty)
        live = (own > _DORMANT).nonzero()[:, 0]
        own[live] = _freedom(gram[live[:, None], live], penalty[live])
        freedom = prior.by_group(own.clamp_(min=_TINY))
        if not remaining or (before is not None and float((freedom - before).abs().max()) < _SETTLED):
            break
        before, energy = freedom, prior.by_group((beta / prior.scale) ** 2).div(noise).clamp(min=_TINY)
        typical = prior.by_group(gram.diagonal().clamp(min=_ROUNDING) * prior.scale**2) / prior.sizes
        wanted = _next_precision(prior, penalty * prior.scale**2, freedom, energy)
        wanted = wanted.clamp(typical / _RANGE**2, typical * _RANGE)
        penalty = torch.where(prior.pool == FIXED, penalty, wanted / prior.scale**2)
    return Posterior(beta, penalty, factor, own, noise)


def _next_precision(prior: Prior, precision: Tensor, freedom: Tensor, energy: Tensor) -> Tensor:
    """MacKay's update, freedom over energy: of each pool as a whole, then of each group, drawn towards its pool."""
    share, slot = (prior.pool >= 0) / prior.sizes, prior.pool.clamp(min=0)

    def by_pool(values: Tensor | float) -> Tensor:
        return torch.bincount(slot, share * values)[slot].clamp(min=_TINY)

    common = by_pool(precision) / by_pool(1.0) * by_pool(freedom) / by_pool(precision * energy)
    return torch.where(prior.pool >= 0, (freedom + _DEGREES) / (energy + _DEGREES / common), freedom / energy)
