"""An outcome with a mass at its floor or ceiling: the chance of each mass, and a law for the rest.

    P(Y > q) = P(mass) * I(mass > q) + (1 - P(mass)) * P(Y > q | not at the mass).

A single continuous law would shrink its spread onto the mass and never settle.

References
----------
Duan, Manning, Morris and Newhouse (1983). A comparison of alternative models for the demand for medical care.
Journal of Business and Economic Statistics 1, 115-126.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from sclearn_torch.nuisance.model import FittedLaw


class TwoPart(nn.Module):
    """Each of ``masses`` is its value, whether it is the floor, and its chance among those not at an earlier one.

    A rounded outcome exceeds a value when the unrounded one exceeds it by ``half_step``.
    """

    def __init__(self, masses: list[tuple[float, bool, FittedLaw]], rest: FittedLaw, half_step: float) -> None:
        super().__init__()
        self.masses = [(value, is_floor, model(0.0)) for value, is_floor, model in masses]
        self.rest = rest
        self.half_step = half_step
        self.covariates = sorted({*rest.covariates, *(j for _, _, model in masses for j in model.covariates)})
        where = " and ".join(f"{value:g}" for value, _, _ in masses)
        self.description = f"mass at {where}: {masses[0][2].description}; the rest: {rest.description}"

    def forward(self, threshold: float) -> Tensor:
        survival = self.rest(threshold + self.half_step)
        for value, is_floor, _ in self.masses:
            if threshold <= value if is_floor else threshold >= value:  # The rest lie wholly on one side.
                survival = torch.full_like(survival, is_floor)
        for value, _, chance in reversed(self.masses):
            survival = torch.lerp(survival, torch.full_like(survival, value > threshold), chance)
        return survival


OutcomeModel = FittedLaw | TwoPart
