"""Inverse propensity weights."""

from __future__ import annotations

import numpy as np
import torch
from torch import nn

from sclearn_torch.data.cohort import Stage
from sclearn_torch.nuisance.choice import fit_propensity
from sclearn_torch.runtime.devices import host
from sclearn_torch.runtime.reporting import warn
from sclearn_torch.scores.settings import Models


class Weights(nn.Module):
    """I(A = a) / pi(a | X) for one stage, shape (n, arms), with poor overlap clipped."""

    def __init__(self, stage: Stage, models: Models) -> None:
        super().__init__()
        chances, self.description = fit_propensity(stage, models.propensity)
        floor, group = models.min_propensity, stage.rows.group
        self.n_clipped = int(group.sum((chances < floor).any(dim=1).sum()))
        if self.n_clipped:
            warn(
                f"Poor overlap: in {self.n_clipped} of {stage.rows.total} rows an arm's propensity is below "
                f"min_propensity={floor:g} and was clipped. For such patients the rule rests on the outcome model; "
                "consider keeping only patients who could have had every arm."
            )
        self.chances = chances
        received = stage.arm[:, None] == torch.arange(stage.n_arms, device=chances.device)
        self.inverse = received / chances.clamp(min=floor)

    def extremes(self, stage: Stage) -> list[list[float]]:
        """Each arm's smallest and largest propensity."""
        low, high = np.stack(stage.rows.group.gather(host(torch.stack(self.chances.aminmax(dim=0))).numpy()), axis=1)
        return np.column_stack([low.min(axis=0), high.max(axis=0)]).tolist()

    def histogram(self, stage: Stage, n_bins: int = 20) -> np.ndarray:
        """Patients by [arm whose propensity is binned, arm received, bin]."""
        cells = stage.arm * n_bins + (self.chances.T * n_bins).long().clamp(max=n_bins - 1)
        counts = torch.stack([torch.bincount(row, minlength=stage.n_arms * n_bins) for row in cells])
        return host(stage.rows.group.sum(counts)).long().view(stage.n_arms, stage.n_arms, n_bins).numpy()
