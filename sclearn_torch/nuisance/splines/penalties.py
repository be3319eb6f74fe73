"""Ridge regression in which each group of coefficients has its own penalty, learned from the marginal likelihood.

    z = B beta + noise,        beta_j ~ Normal(0, noise variance / penalty_j).

Given the penalties, beta is the ridge estimate and coefficient j uses d_j degrees of freedom, between 0 and 1. MacKay's
update then gives a group the penalty

    sum of d_j  /  (sum of beta_j^2 / noise variance).

The groups of one *pool*, such as all the lines, are also drawn towards a common penalty, as under a Student prior. So
where many covariates each matter a little all are kept, shrunk alike, and where few matter the rest are shrunk away.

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

# Pools count from zero. A group outside them keeps its penalty, or learns it alone.
FIXED = -2
ALONE = -1
# The Student prior's degrees of freedom. A lone coefficient then escapes an empty pool at z^2 of about 8.
_STUDENT = 1.5
# The Gram matrix is summed in float32, so it is only known to about this share of its diagonal.
_ROUNDING = 2e-6
# A penalty stays within this factor of the information, so that it can always come back.
_RANGE = 1e4
# Penalties have settled when no group's degrees of freedom move by more than this.
_SETTLED = 0.2
# At most so many updates: from the start, and after a few products have been added.
_MOST_UPDATES = (6, 2)
# What is added to a unit diagonal before it is factorised in float32.
_ROUGH = 2e-5
# A coefficient with fewer degrees of freedom hardly affects the others.
_DORMANT = 0.02
_TINY = 1e-100


class Equations(NamedTuple):
    """Weighted least squares: B'WB, B'Wz and z'Wz. The noise variance is ``dispersion`` times the residual squares."""

    gram: Tensor
    moment: Tensor
    squares: float
    dispersion: float

    def noise_variance(self, beta: Tensor) -> float:
        explained = float(beta @ (2 * self.moment - self.gram @ beta))
        residual_squares = max(self.squares - explained, self.squares / _RANGE)
        return max(self.dispersion * residual_squares, torch.finfo(torch.float32).tiny)


class Prior(NamedTuple):
    """Per coefficient: its present penalty, its group, that group's pool, and its size relative to the group's."""

    penalty: Tensor
    group: Tensor
    pool: Tensor
    scale: Tensor

    def group_total(self, values: Tensor) -> Tensor:
        """For each coefficient, the total over its group."""
        return torch.bincount(self.group, values)[self.group]

    def pool_total(self, of_groups: Tensor | float) -> Tensor:
        """For each coefficient, the total over its pool of a value that each group has."""
        once_per_group = (self.pool >= 0) / self.group_sizes
        pool = self.pool.clamp(min=0)
        return torch.bincount(pool, once_per_group * of_groups)[pool].clamp(min=_TINY)

    @property
    def group_sizes(self) -> Tensor:
        return self.group_total(torch.ones_like(self.scale))


class Posterior(NamedTuple):
    """``factor`` is the Cholesky factor of the Gram matrix plus ``penalty``."""

    coefficients: Tensor
    penalty: Tensor
    factor: Tensor
    degrees_of_freedom: Tensor
    noise_variance: float

    @property
    def chi_squares(self) -> Tensor:
        """Each coefficient's square over its posterior variance."""
        unused = (1 - self.degrees_of_freedom).clamp(min=1e-9)
        return self.coefficients**2 * self.penalty / unused / self.noise_variance

    def agreed(self, processes: Group) -> Posterior:
        """The first process's. Its factor is large, and stays: what is decided from that is agreed on in turn."""
        without_factor = self._replace(factor=self.factor.new_empty(0))
        return processes.agreed_choice(without_factor)._replace(factor=self.factor)


def factorise(gram: Tensor, penalty: Tensor) -> Tensor:
    """The Cholesky factor. More is added to the diagonal where rounding has made the matrix indefinite."""
    rounding = _ROUNDING
    while True:
        factor, failed = torch.linalg.cholesky_ex(gram + torch.diag(penalty + rounding * gram.diagonal()))
        if not failed:
            return factor
        if rounding > 1:
            raise FloatingPointError("A nuisance model met values that are not finite. Look for extremes in X and y.")
        rounding *= _RANGE**0.5


def learn_penalties(equations: Equations, prior: Prior, *, settled: bool) -> Posterior:
    """Update the penalties until they settle; at most a few times if most of them had ``settled`` before."""
    posterior = _posterior(equations, prior.penalty)
    for _ in range(_MOST_UPDATES[settled]):
        before = prior.group_total(posterior.degrees_of_freedom)
        posterior = _posterior(equations, _updated_penalties(equations, prior, posterior))
        after = prior.group_total(posterior.degrees_of_freedom)
        if float((after - before).abs().max()) < _SETTLED:
            break
    return posterior


def _posterior(equations: Equations, penalty: Tensor) -> Posterior:
    gram = equations.gram
    factor = factorise(gram, penalty)
    beta = torch.cholesky_solve(equations.moment[:, None], factor)[:, 0]
    # This is exact for orthogonal columns, and serves for the dormant ones.
    degrees = gram.diagonal() / (gram.diagonal() + penalty)
    awake = (degrees > _DORMANT).nonzero()[:, 0]
    degrees[awake] = _degrees_of_freedom(gram[awake[:, None], awake], penalty[awake])
    return Posterior(beta, penalty, factor, degrees.clamp(min=_TINY), equations.noise_variance(beta))


def _degrees_of_freedom(gram: Tensor, penalty: Tensor) -> Tensor:
    """1 - penalty_j [(gram + penalty)^-1]_jj. Two digits serve, so this costliest step is in float32."""
    scale = (gram.diagonal() + penalty).rsqrt()
    scaled_gram = gram * scale * scale[:, None]
    scaled_penalty = penalty * scale**2 + _ROUGH
    factor = factorise(scaled_gram.float(), scaled_penalty.float())
    identity = torch.eye(len(gram), dtype=factor.dtype, device=CPU)
    variances = torch.linalg.solve_triangular(factor, identity, upper=False).square_().sum(dim=0)
    return (1 - scaled_penalty * variances).clamp(min=_ROUNDING)


def _updated_penalties(equations: Equations, prior: Prior, posterior: Posterior) -> Tensor:
    """MacKay's update: of each pool as a whole, and then of each group, drawn towards its pool."""
    degrees = prior.group_total(posterior.degrees_of_freedom)
    squares = prior.group_total((posterior.coefficients / prior.scale) ** 2)
    squares = (squares / posterior.noise_variance).clamp(min=_TINY)
    present = posterior.penalty * prior.scale**2

    mean_in_pool = prior.pool_total(present) / prior.pool_total(1.0)
    common = mean_in_pool * prior.pool_total(degrees) / prior.pool_total(present * squares)
    pooled = (degrees + _STUDENT) / (squares + _STUDENT / common)
    wanted = torch.where(prior.pool >= 0, pooled, degrees / squares)

    information = equations.gram.diagonal().clamp(min=_ROUNDING) * prior.scale**2
    typical = prior.group_total(information) / prior.group_sizes
    wanted = wanted.clamp(typical / _RANGE**2, typical * _RANGE)
    return torch.where(prior.pool == FIXED, posterior.penalty, wanted / prior.scale**2)
