"""How the chance of an arm drifts with the covariates, and the gap that may lie at the end of that drift.

The model is logistic, with a ceiling:

    P(had the arm | x) = ceiling * expit(intercept + slopes . x).

With a ceiling of one this is logistic regression. A free ceiling lets the slopes follow a sharp edge, as when an arm is
withheld beyond some level of risk.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from sclearn_torch.nuisance.newton import NEGLIGIBLE_GAIN, Curvature, maximise
from sclearn_torch.runtime.devices import host
from sclearn_torch.support.evidence import Patients
from sclearn_torch.support.regions import Condition, Region

# The score reads the features whose means differ by arm by this many standard errors, and at most so many of them.
_CLEAR_DIFFERENCE = 2.0
_MOST_FEATURES = 48
# A prior deviation of about 4 keeps the slopes finite at a sharp edge.
_PRECISION = 0.06
# Standardised values are cut off here in fitting, so that a wild one cannot decide the slopes.
_WILD = 6.0
# Keeps the starting intercept finite.
_LEAST_SHARE = 1e-6


def best_score(patients: Patients) -> Region | None:
    """The end of the linear predictor that is the surest gap. None if fewer than two features bear on the arm."""
    features = _telling_features(patients)
    if len(features) < 2:
        return None
    slopes = _fit(_design(patients.x, features), patients, free_ceiling=True)[1:]
    return patients.with_best_edges([Condition(features, (-slopes / slopes.norm()).tolist(), 0.0)])


def smooth_chances(patients: Patients, x: Tensor) -> Tensor:
    """The chance of the arm at each row of ``x``, by logistic regression on the ``patients``."""
    features = _telling_features(patients)
    coefficients = _fit(_design(patients.x, features), patients, free_ceiling=False)
    return torch.sigmoid(_design(x, features) @ coefficients.to(x.device))


def _telling_features(patients: Patients) -> list[int]:
    group, x = patients.group, patients.x.clamp(-_WILD, _WILD)
    centred = x - group.sum(x.sum(dim=0)) / patients.counts[0]
    difference = group.sum(centred[patients.had].sum(dim=0))
    variance = group.sum(centred.square().sum(dim=0)) * patients.share * (1 - patients.share)
    size = group.agreed(difference.abs() / variance.sqrt().clamp(min=1))
    largest = size.topk(min(_MOST_FEATURES, len(size)))
    return sorted(largest.indices[largest.values > _CLEAR_DIFFERENCE].tolist())


def _design(x: Tensor, features: list[int]) -> Tensor:
    return torch.cat([x.new_ones(len(x), 1), x[:, features].clamp(-_WILD, _WILD)], dim=1).double()


def _fit(design: Tensor, patients: Patients, *, free_ceiling: bool) -> Tensor:
    """The intercept and the slopes, by Fisher scoring. The logit of the ceiling is a parameter before them."""
    had = patients.had.double()

    def likelihood(theta: Tensor) -> Curvature:
        theta = theta.to(design.device)
        predictor = design @ theta[1:]
        ceiling_logit = theta[0] if free_ceiling else theta.new_tensor(torch.inf)
        log_chance = logsigmoid(ceiling_logit) + logsigmoid(predictor)
        chance = log_chance.exp()
        complement = (1 - chance).clamp(min=torch.finfo(chance.dtype).eps)
        along_ceiling = torch.sigmoid(-ceiling_logit).expand(len(design), 1)
        along_predictor = torch.sigmoid(-predictor)[:, None] * design
        derivatives = torch.cat([along_ceiling, along_predictor], dim=1)  # Of the log of the chance.
        value = had @ log_chance + (1 - had) @ complement.log()
        gradient = ((had - chance) / complement) @ derivatives
        information = (derivatives.T * (chance / complement)) @ derivatives
        total = patients.group.sum
        return Curvature(float(total(value)), host(total(gradient)), host(total(information)))

    start = host(design.new_zeros(design.shape[1] + 1))
    start[1] = torch.logit(start.new_tensor(patients.share), eps=_LEAST_SHARE)
    theta = maximise(likelihood, start, torch.full_like(start, _PRECISION), NEGLIGIBLE_GAIN)
    return patients.group.agreed(theta[1:])
