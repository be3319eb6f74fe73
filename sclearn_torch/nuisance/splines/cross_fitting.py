"""A linear predictor's coefficients without each fold, under its present basis and penalties:

beta_k = (B'WB - B_k'W B_k + penalty)^-1 (B'Wz - B_k'W z_k).
"""

from __future__ import annotations

import torch
from torch import Tensor

from sclearn_torch.nuisance.model import N_FOLDS
from sclearn_torch.nuisance.splines.basis_functions import BasisFunctions
from sclearn_torch.nuisance.splines.batches import Batches
from sclearn_torch.nuisance.splines.penalties import factorise
from sclearn_torch.nuisance.splines.predictor import SplinePredictor
from sclearn_torch.nuisance.splines.terms import Layout


class CrossFit:
    """The equations are factorised once, so that a response then costs two passes over the rows."""

    def __init__(self, predictor: SplinePredictor, batches: Batches, weight: Tensor) -> None:
        self.batches = batches
        self.weight = weight
        self.basis = BasisFunctions(predictor.functions, batches.x)
        self.layout = Layout.of(predictor.terms, batches.n_arms)

        size = len(predictor.terms)
        grams = weight.new_zeros(N_FOLDS, batches.n_arms, size, size, dtype=torch.float64)
        root = weight.sqrt()
        for arm, fold, batch in batches.by_arm_and_fold():
            values = self.basis(batches.x[:, batch]).mul_(root[batch])
            grams[fold, arm] += values @ values.T
        grams = batches.total(grams)
        without_fold = [self.layout.products(gram, self.layout) for gram in grams.sum(dim=0) - grams]
        penalty = self.layout.penalties(predictor.terms)
        self.factors = torch.stack([factorise(gram, penalty) for gram in without_fold])

    def __call__(self, response: Tensor) -> Tensor:
        """Every row's values under every arm, (rows, arms), from the coefficients that its fold had no part in."""
        batches = self.batches
        weighted = self.weight * response
        moments = weighted.new_zeros(N_FOLDS, batches.n_arms, self.layout.n_terms, dtype=torch.float64)
        for arm, fold, batch in batches.by_arm_and_fold():
            moments[fold, arm] += self.basis(batches.x[:, batch]) @ weighted[batch]
        moments = self.layout.totals(batches.total(moments))
        without_fold = moments.sum(dim=0) - moments
        beta = torch.cholesky_solve(without_fold[:, :, None], self.factors)[:, :, 0]

        by_arm = self.layout.by_arm(beta).mT.float().to(batches.x.device)
        parts = [by_arm[fold] @ self.basis(batches.x[:, batch]) for _, fold, batch in batches.by_arm_and_fold()]
        return torch.cat(parts, dim=1).T
