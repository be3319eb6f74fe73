"""A hidden layer for what a tower's units leave: smooth effects along combinations of many covariates.

It is trained by Adam on mini-batches, one copy per fold, and kept as far as held-out rows bear it out.

References
----------
Kingma and Ba (2015). Adam: a method for stochastic optimization. ICLR.
"""

from __future__ import annotations

import copy

import torch
from torch import Tensor, nn

from sclearn_torch.nuisance.basis import arm_codes
from sclearn_torch.nuisance.model import N_FOLDS
from sclearn_torch.nuisance.network.batches import Batches
from sclearn_torch.runtime.devices import CPU, blocks, host
from sclearn_torch.runtime.minibatch import Sampler, normal, sum_gradients

# Hidden units for the level, and as many for the differences between arms.
_WIDTH = 24
_BATCH, _LEARNING_RATE, _WEIGHT_DECAY = 256, 0.05, 0.02
# Steps between looks at the held-out loss, the looks without a gain that end the descent, and the most looks.
_STEPS, _PATIENCE, _MOST_LOOKS = 30, 3, 40
_CHECKED_ROWS = (20_000, 0)
# Each look's weights enter a running average by this share, which removes the noise of the last few batches.
_AVERAGING = 0.05
# The held-out chi-square that the level, or the differences, must reach to be used.
_BAR = 12
# Standard deviations at which inputs are cut off.
_LIMIT = 4


class HiddenLayer(nn.Module):
    """From inputs (rows, width) to each fold's level and contrasts, (folds, rows, arms)."""

    def __init__(self, width: int, n_arms: int, seed: int, like: Tensor) -> None:
        super().__init__()
        generator, towers = torch.Generator(CPU).manual_seed(seed), min(n_arms, 2)
        first = normal(N_FOLDS, width, towers * _WIDTH, generator=generator, like=like)
        self.first = nn.Parameter(first * (0.5 / width**0.5))
        self.bias = nn.Parameter(normal(N_FOLDS, 1, towers * _WIDTH, generator=generator, like=like))
        self.last = nn.Parameter(like.new_zeros(N_FOLDS, towers * _WIDTH, n_arms))
        # The level and the contrasts have hidden units of their own, so that either can be refused alone.
        for_level = torch.arange(towers * _WIDTH, device=like.device) < _WIDTH
        self.mask = (for_level[:, None] == (torch.arange(n_arms, device=like.device) == 0)) / _WIDTH**0.5

    def forward(self, inputs: Tensor, folds: slice = slice(None)) -> Tensor:
        first = self.first[folds]
        hidden = torch.baddbmm(self.bias[folds], inputs.expand(len(first), -1, -1), first)
        return nn.functional.silu(hidden) @ (self.last[folds] * self.mask)


def hidden_part(batches: Batches, fitted: Tensor, residual: Tensor, weight: Tensor) -> tuple[Tensor | None, bool]:
    """What to add to the out-of-fold values ``fitted`` (rows, arms), if anything; and whether it differs by arm.

    The inputs are the covariates and the fitted level, through which a wrong link can be mended.
    """
    codes, rows = arm_codes(batches.n_arms, fitted).float(), batches.rows
    level = fitted.mean(dim=1)
    level = level - rows.mean(level)
    level = level / rows.mean(level**2).sqrt().clamp(min=1e-6)
    mass, squares = batches.total(torch.stack([weight.sum(), weight @ residual**2])).tolist()
    spread = max(squares / mass, 1e-12) ** 0.5
    target = residual / spread

    inputs = torch.cat([batches.x.T, level[:, None]], dim=1).clamp_(-_LIMIT, _LIMIT)

    @torch.no_grad()
    def out_of_fold(layer: HiddenLayer, index: Tensor) -> Tensor:
        parts = fitted.new_empty(len(index), batches.n_arms)
        for fold in range(N_FOLDS):
            own = (batches.fold[index] == fold).nonzero()[:, 0]
            for block in blocks(len(own), 2 * _WIDTH, own.device):
                parts[own[block]] = layer(inputs[index[own[block]]], slice(fold, fold + 1))[0]
        return parts

    def evidence(parts: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        """The slope of the residual on the level and on the contrasts, and their signed chi-squares."""
        own = parts * codes[batches.arm[index]]
        both = torch.stack([own[:, 0], own[:, 1:].sum(dim=1)])
        scores = both * (weight * target)[index]
        score, size = batches.total(torch.stack([scores.sum(dim=1), both**2 @ weight[index]]))
        variance = host(rows.take(index).squares(scores))
        return score / size.clamp(min=1e-30), score * score.abs() / variance.clamp(min=1e-30)

    everyone = torch.arange(len(batches), device=fitted.device)
    checked = everyone[rows.sample(*_CHECKED_ROWS)]
    layer = HiddenLayer(len(batches.x) + 1, batches.n_arms, rows.seed, fitted)
    average, best = copy.deepcopy(layer), None
    optimiser = torch.optim.AdamW(layer.parameters(), lr=_LEARNING_RATE, weight_decay=_WEIGHT_DECAY, fused=True)
    sampler, folds = Sampler(weight, batches.group, rows.seed), torch.arange(N_FOLDS, device=fitted.device)[:, None]
    record, best_look = _BAR / 2, 0
    for look in range(1, _MOST_LOOKS + 1):
        for batch in sampler.draw(_STEPS, _BATCH):
            with torch.enable_grad():
                error = (layer(inputs[batch]) * codes[batches.arm[batch]]).sum(dim=2) - target[batch]
                optimiser.zero_grad()
                ((error**2 * (batches.fold[batch] != folds)).sum() * (sampler.share / _BATCH)).backward()
            sum_gradients(layer, batches.group)
            optimiser.step()
            with torch.no_grad():
                for mean, latest in zip(average.parameters(), layer.parameters(), strict=True):
                    mean.lerp_(latest, _AVERAGING)
        gain = float(evidence(out_of_fold(average, checked), checked)[1].clamp(min=0).sum())
        if gain > record:
            best, best_look = copy.deepcopy(average), look if gain > record * (1 + _AVERAGING) else best_look
            record = gain
        if look - best_look >= _PATIENCE:
            break
    if best is None:
        return None, False
    parts = out_of_fold(best, everyone)
    slopes, chi_squares = evidence(parts, everyone)
    of_level, of_effect = (slopes.clamp(0, 2) * (chi_squares > _BAR)).tolist()
    if not (of_level or of_effect):
        return None, False
    return (parts * parts.new_tensor([of_level] + [of_effect] * (batches.n_arms - 1))) @ codes.T * spread, of_effect > 0
