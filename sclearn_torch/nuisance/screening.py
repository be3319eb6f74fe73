"""Which few of many covariates deserve curved terms."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sclearn_torch.nuisance.basis import arm_codes, ripples
from sclearn_torch.runtime.devices import host
from sclearn_torch.runtime.rows import Rows

_ALWAYS = 3
_MOST = 6
_MOST_ENTANGLED = 20


def screen(x: Tensor, target: Tensor, arm: Tensor, n_arms: int, rows: Rows) -> tuple[list[int], bool]:
    """Pick covariates greedily, strongest first, by score tests on the residuals of a ridge regression.

    A covariate counts if it moves the target's level or spread, in any arm, along a line, a curve or jointly with
    one other covariate. Up to three covariates are all kept untested. The flag says whether what is left
    still varies smoothly with all covariates together.
    """
    if x.shape[1] <= _ALWAYS:
        return list(range(x.shape[1])), False
    sample = rows.sample(5000, 10)
    x, target, rows = x[sample].double().clamp(-4, 4), target[sample], rows.take(sample)
    codes = arm_codes(n_arms, x)[arm[sample]]
    angle = math.pi * torch.special.ndtr(x / 1.5)
    curves = torch.stack([x, x**2, *(torch.cos(k * angle) for k in (3, 4, 5, 6, 8))], dim=2)
    curves = curves - rows.mean(curves.flatten(1)).view_as(curves[0])
    flat = curves.flatten(1)
    squares = flat**2
    bar = 2 * math.log(2 * n_arms * flat.shape[1])
    pair_cost = max(2 * math.log(x.shape[1] / 28), 0) + 2

    chosen: list[int] = []
    while len(chosen) < _MOST:
        pairs = [x[:, [i]] * x[:, [j]] for i in chosen for j in chosen if i < j]
        known = torch.cat([x.new_ones(len(x), 1), curves[:, chosen].flatten(1), *pairs], dim=1)
        design = (known[:, :, None] * codes[:, None]).flatten(1)
        residual = _residual(design, target, rows)
        spread = _residual(design, residual.abs(), rows)
        probes = torch.cat([residual[:, None] * codes, spread[:, None] * codes], dim=1) * rows.weight[:, None]
        strength = _chi_square(flat.T @ probes, squares.T @ probes**2, rows).view(x.shape[1], -1).amax(dim=1)
        for probe in probes.T[:n_arms]:
            joint = _chi_square((x.T * probe) @ x, (x.T * probe) ** 2 @ x**2, rows).fill_diagonal_(0)
            strength = torch.maximum(strength, joint.amax(dim=1) - pair_cost)
        strength[chosen] = 0
        if strength.max() < bar:
            break
        chosen.append(int(strength.argmax()))
    if x.shape[1] > _MOST_ENTANGLED:
        return chosen, False
    if len(chosen) > 1:  # The leading pair gets a smooth surface of its own in any case.
        known = torch.cat([known, ripples(x[:, chosen[:2]], 24)], dim=1)
    return chosen, _is_entangled(x, target, known, codes, rows)


def _is_entangled(x: Tensor, target: Tensor, known: Tensor, codes: Tensor, rows: Rows) -> bool:
    """A variance-component score test, with both the target and the ripples freed of what is already modelled."""
    design = (torch.cat([known, x], dim=1)[:, :, None] * codes[:, None]).flatten(1)
    residual, waves = _residual(design, target[:, None], rows), _residual(design, ripples(x), rows)
    for probe in (residual * codes * rows.weight[:, None]).T:
        terms = waves.T * probe
        score, covariance = rows.group.sum(terms.sum(dim=1)), rows.group.sum(terms @ terms.T)
        if score @ score > covariance.trace() + 3 * (2 * covariance.square().sum()).sqrt():
            return True
    return False


def _chi_square(score: Tensor, variance: Tensor, rows: Rows) -> Tensor:
    score, variance = host(rows.group.sum(torch.stack([score, variance])))
    return score**2 / (variance + 1e-12)


def _residual(design: Tensor, target: Tensor, rows: Rows) -> Tensor:
    weighted = design.T * rows.weight
    gram, moment = rows.group.sum(weighted @ design), rows.group.sum(weighted @ target)
    gram.diagonal().add_(1.0)
    return target - design @ torch.linalg.solve(gram, moment)
