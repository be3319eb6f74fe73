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

# A group that stays as it is, and one that learns its penalty alone. Pools count from zero.
FIXED, ALONE = -2, -1
# The Student prior's degrees of freedom. A lone coefficient then escapes an empty pool at z^2 of about 8.
_DEGREES = 1.5
# The Gram matrix is summed in float32, so it is only known to about this share of its diagonal.
_ROUNDING = 2e-6
# A penalty stays within this factor of the information, so that it can always come back.
_RANGE = 1e4
# Penalties have settled when no group's degrees of freedom move by more than this.
_SETTLED, _MAX_UPDATES = 0.1, 10


class Equations(NamedTuple):
    """Weighted least squares: U'WU, U'Wz and z'Wz. The noise variance is ``dispersion`` times the residual squares."""

    gram: Tensor
    moment: Tensor
    squares: float
    dispersion: float


class Posterior(NamedTuple):
    """``factor`` is the Cholesky factor of the Gram matrix plus ``penalty``; ``freedom`` is per coefficient."""

    coefficients: Tensor
    penalty: Tensor
    factor: Tensor
    freedom: Tensor
    noise: float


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


def learn_penalties(equations: Equations, penalty: Tensor, group: Tensor, pool: Tensor, scale: Tensor) -> Posterior:
    """Starting from ``penalty``. Per coefficient: its ``group``, that group's ``pool``, and its prior's ``scale``."""
    gram, moment = equations.gram, equations.moment
    information, before = gram.diagonal().clamp(min=_ROUNDING), None
    pooled, slot = pool >= 0, pool.clamp(min=0)

    def by_group(values: Tensor) -> Tensor:
        return torch.bincount(group, values)[group]

    size = by_group(torch.ones_like(penalty))
    typical = by_group(information * scale**2) / size
    for update in range(_MAX_UPDATES + 1):
        factor = factorise(gram, penalty)
        covariance = torch.cholesky_inverse(factor)
        beta = covariance @ moment
        left = max(equations.squares - float(beta @ (2 * moment - gram @ beta)), _RANGE**-1 * equations.squares)
        noise = max(equations.dispersion * left, torch.finfo(torch.float32).tiny)
        own = (1 - (penalty + _ROUNDING * information) * covariance.diagonal()).clamp(min=_ROUNDING)
        freedom, energy = by_group(own), by_group((beta / scale) ** 2).div(noise).clamp(min=1e-300)
        if update == _MAX_UPDATES or (before is not None and float((freedom - before).abs().max()) < _SETTLED):
            break
        before, precision = freedom, penalty * scale**2
        # The pool's precision, as if each group kept its ratio to it; then each group's, drawn towards the pool's.
        share = pooled / size
        common = (torch.bincount(slot, share * precision) / torch.bincount(slot, share).clamp(min=1))[slot]
        ratio = torch.bincount(slot, share * freedom) / torch.bincount(slot, share * precision * energy).clamp(1e-300)
        common = (common * ratio[slot]).clamp(min=1e-300)
        wanted = torch.where(pooled, (freedom + _DEGREES) / (energy + _DEGREES / common), freedom / energy)
        wanted = wanted.clamp(typical / _RANGE**2, typical * _RANGE)
        penalty = torch.where(pool == FIXED, penalty, wanted / scale**2)
    return Posterior(beta, penalty, factor, own, noise)
