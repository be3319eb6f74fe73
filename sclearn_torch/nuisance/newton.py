"""Penalised maximum likelihood by Newton's method, with ridge penalties chosen by the marginal likelihood.

    theta maximises  log L(theta) - sum_j precision_j theta_j^2 / 2,

and a term's precision is its degrees of freedom over its coefficients' sum of squares.

The matrices here are parameters by parameters, so they are handled in float64 on the CPU. Every process
factorises them, and all follow the first one's result.

References
----------
MacKay (1992). Bayesian interpolation. Neural Computation 4, 415-447.
Verdinelli and Wasserman (1995). Computing Bayes factors using a generalization of the Savage-Dickey density ratio.
JASA 90, 614-618.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from sclearn_torch.runtime.findings import note
from sclearn_torch.runtime.group import Group
from sclearn_torch.runtime.reporting import record, tick

_MAX_STEPS = 200
_MAX_TUNING_STEPS = 20
_ROUGH_STEPS = 6
# Gains in log-likelihood: one that no inference would notice, and one worth a warning if it is left on the table.
NEGLIGIBLE_GAIN = 0.05
_UNCONVERGED_GAIN = 0.1
# Precisions have settled when none changes by more than a tenth.
_SETTLED = 0.1
# Too weak to move an estimate, but enough to keep it finite under separation and collinearity.
WEAK_PRECISION = 1e-2
# This multiple of its information shrinks a term to nothing, yet lets it return once the noise is better estimated.
_TOP_PRECISION = 30
# A term shows next to nothing with fewer degrees of freedom than this, or a smaller log Bayes factor.
_IDLE = 0.2
# Backtracking: how often a step is shortened, and by what factor.
_MAX_BACKTRACKS = 25
_BACKTRACK = 0.4


class Curvature(NamedTuple):
    """A log-likelihood with its gradient and (positive semi-definite) information."""

    value: float
    gradient: Tensor
    information: Tensor


Likelihood = Callable[[Tensor], Curvature]


@dataclass(frozen=True)
class Prior:
    """Independent normal priors, one entry per parameter.

    Parameters with the same ``term`` >= 0 share a precision that is learned; the term stays in the model only if its
    log Bayes factor exceeds ``min_evidence``. Term -1 keeps its precision.
    """

    precision: Tensor
    term: Tensor
    min_evidence: Tensor

    def take(self, index: Tensor) -> Prior:
        return Prior(self.precision[index], self.term[index], self.min_evidence[index])


def factorise(information: Tensor, precision: Tensor) -> Tensor:
    """Cholesky factor of the posterior precision, with a little added where rounding has made it indefinite."""
    matrix = information + torch.diag(precision + 1e-12 * information.diagonal())
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return torch.linalg.cholesky(matrix + torch.diag(1e-6 * matrix.diagonal())) if failed else factor


def maximise(likelihood: Likelihood, theta: Tensor, precision: Tensor, group: Group, tolerance: float = 1e-7) -> Tensor:
    """Newton steps until one more would gain less than ``tolerance`` in penalised log-likelihood."""
    current = likelihood(theta)
    for _ in range(_MAX_STEPS):
        factor = factorise(current.information, precision)
        step, gain = group.agreed_choice(_newton_step(current, theta, precision, factor))
        if gain < tolerance:
            return theta + step
        moved = _advance(likelihood, current, theta, step, precision, group)
        if moved is None:
            return theta
        theta, current = moved
    if gain > max(_UNCONVERGED_GAIN, tolerance):
        problem = "A nuisance model did not converge. Look for extreme values in X and y."
        record([note("a nuisance model did not converge", problem, category=ConvergenceWarning, is_about_fitting=True)])
    return theta


def learn_prior(
    likelihood: Likelihood, theta: Tensor, prior: Prior, group: Group, *, rough: bool = False
) -> tuple[Tensor, Prior, Tensor]:
    """Alternate Newton steps with MacKay's update of each term's precision.

    Returns the estimate, the learned prior and which parameters had enough evidence to stay. A ``rough`` pass is
    short and drops only the terms that show next to nothing, to make a large model cheap for the full one.
    """
    n_steps = _ROUGH_STEPS if rough else _MAX_TUNING_STEPS
    is_learned = prior.term >= 0
    precision = prior.precision

    def by_term(values: Tensor) -> Tensor:
        return torch.bincount(prior.term + 1, values)[prior.term + 1]

    current = likelihood(theta)
    for iteration in range(n_steps):
        factor = factorise(current.information, precision)
        step, gain = _newton_step(current, theta, precision, factor)
        covariance = torch.cholesky_inverse(factor)
        degrees = by_term(1 - precision * covariance.diagonal()).clamp(min=1e-9)
        squares = by_term((theta + step) ** 2).clamp(min=1e-300)
        ceiling = _TOP_PRECISION * by_term(current.information.diagonal()) + 1
        proposal = torch.minimum(degrees / squares, ceiling).clamp(min=WEAK_PRECISION)
        change = (proposal / precision).log().abs() * degrees.clamp(max=1)
        has_settled = gain < NEGLIGIBLE_GAIN and not (change[is_learned] > _SETTLED).any()
        step, proposal, has_settled = group.agreed_choice((step, proposal, has_settled))
        if has_settled or iteration == n_steps - 1:
            break
        theta, current = _advance(likelihood, current, theta, step, precision, group) or (theta, current)
        precision = torch.where(is_learned, proposal, precision)
    prior = replace(prior, precision=precision)
    judged = replace(prior, min_evidence=prior.min_evidence.clamp(max=_IDLE)) if rough else prior
    is_idle = is_learned & (degrees < _IDLE) & prior.min_evidence.isfinite()
    theta, keep = group.agreed_choice(_prune(theta, covariance, judged, is_idle))
    return theta, prior, keep


def _newton_step(current: Curvature, theta: Tensor, precision: Tensor, factor: Tensor) -> tuple[Tensor, float]:
    """The step, and the gain in penalised log-likelihood that it promises."""
    gradient = current.gradient - precision * theta
    step = torch.cholesky_solve(gradient[:, None], factor)[:, 0]
    return step, float(gradient @ step) / 2


def _advance(
    likelihood: Likelihood, current: Curvature, theta: Tensor, step: Tensor, precision: Tensor, group: Group
) -> tuple[Tensor, Curvature] | None:
    """Shorten the step until it improves the penalised likelihood."""
    tick()
    before = current.value - float(precision @ theta**2) / 2
    for _ in range(_MAX_BACKTRACKS):
        trial = likelihood(theta + step)
        after = trial.value - float(precision @ (theta + step) ** 2) / 2
        if group.agreed_choice(after > before and bool(trial.information.isfinite().all())):
            return theta + step, trial
        step = step * _BACKTRACK
    return None


def _prune(theta: Tensor, covariance: Tensor, prior: Prior, idle: Tensor) -> tuple[Tensor, Tensor]:
    """Drop terms, weakest first, by their Savage-Dickey Bayes factors under the normal approximation.

    One at a time, because of two terms that explain the same thing each looks dispensable beside the other.
    """
    keep = torch.ones_like(idle)
    drop = idle.nonzero()[:, 0]
    open_terms = prior.term[(prior.term >= 0) & prior.min_evidence.isfinite() & ~idle].unique().tolist()
    members = {term: (prior.term == term).nonzero()[:, 0] for term in open_terms}

    def margin(term: int) -> float:
        # In NumPy, whose calls on a few numbers take a tenth of the time.
        index = members[term].numpy()
        block = covariance.numpy()[index[:, None], index]
        mean = theta.numpy()[index]
        log_determinant = np.linalg.slogdet(block * prior.precision.numpy()[index]).logabsdet
        evidence = mean @ np.linalg.solve(block, mean) + log_determinant
        return float(evidence / 2 - prior.min_evidence.numpy()[index[0]])

    while True:
        if len(drop):
            pull = torch.linalg.solve(covariance[drop][:, drop], covariance[drop]).T
            theta = theta - pull @ theta[drop]
            covariance = covariance - pull @ covariance[drop]
            keep[drop] = False
        margins = {term: margin(term) for term in members}
        weakest = min(margins, key=lambda term: margins[term], default=None)
        if weakest is None or margins[weakest] >= 0:
            return theta * keep, keep
        drop = members.pop(weakest)
