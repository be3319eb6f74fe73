"""A two-layer perceptron, for predictors that are smooth in a few combinations of many covariates.

    f(x, a) = c_a . W3 silu(W2 silu(W1 x + b1) + b2) + c_a . b3,

where c_a codes the arm as a level and contrasts. It minimises the weighted squared error of the working response, plus
a group lasso on each covariate's column of W1 and a ridge penalty on W2 and W3. Each fold has its own copy.

The perceptron never sees the splines' fit, which would hand it the held-out rows' outcomes. The two are stacked: the
splines' values move towards the perceptron's as far as held-out rows bear out, for the level and the effect apart.

References
----------
Feng and Simon (2017). Sparse-input neural networks for high-dimensional nonparametric regression and classification.
arXiv:1711.07592.
Breiman (1996). Stacked regressions. Machine Learning 24, 49-64.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from sclearn_torch.nuisance.basis import arm_codes
from sclearn_torch.nuisance.continuous import Unskewed
from sclearn_torch.nuisance.model import N_FOLDS
from sclearn_torch.nuisance.screening import LIMIT, is_borne_out
from sclearn_torch.nuisance.splines.batches import Batches
from sclearn_torch.runtime.descent import descend, one_cycle
from sclearn_torch.runtime.devices import CPU
from sclearn_torch.runtime.minibatch import Sampler, normal

# Neurons in each layer. Half as many again did no better on the benchmarks.
_WIDTH = 32
_BATCH = 512
_PEAK_RATE = 0.04
# The penalties, in units of the noise variance over the square root of the rows.
_GROUP_LASSO = 0.35
_RIDGE = 0.06
# A full descent has this many steps for each square root of the rows. A trial has one, up to a limit.
_STEPS_PER_ROOT = 10
_MOST_TRIAL_STEPS = 500
# A trial must remove this share of the splines' squared error. With enough rows, far smaller gains are significant.
_WORTH_A_DESCENT = 0.001


class Perceptrons(nn.Module):
    """One for each fold."""

    def __init__(self, n_inputs: int, n_arms: int, seed: int, like: Tensor) -> None:
        super().__init__()
        generator = torch.Generator(CPU).manual_seed(seed)

        def drawn(n_columns: int, deviation: float) -> nn.Parameter:
            return nn.Parameter(deviation * normal(N_FOLDS, _WIDTH, n_columns, generator=generator, like=like))

        self.first = drawn(n_inputs, 1 / math.sqrt(2 * n_inputs))
        self.first_bias = drawn(1, 1 / 2)
        self.second = drawn(_WIDTH, 1 / math.sqrt(_WIDTH))
        self.second_bias = nn.Parameter(like.new_zeros(N_FOLDS, _WIDTH, 1))
        self.last = nn.Parameter(like.new_zeros(N_FOLDS, n_arms, _WIDTH))
        self.last_bias = nn.Parameter(like.new_zeros(N_FOLDS, n_arms, 1))

    def forward(self, inputs: Tensor) -> Tensor:
        """From (rows, inputs) to every fold's level and contrasts, (folds, arms, rows)."""
        hidden = silu(torch.addmm(self.first_bias.flatten(0, 1), self.first.flatten(0, 1), inputs.T))
        hidden = silu(torch.baddbmm(self.second_bias, self.second, hidden.unflatten(0, (N_FOLDS, _WIDTH))))
        return torch.baddbmm(self.last_bias, self.last, hidden)

    def of_fold(self, fold: int, inputs: Tensor) -> Tensor:
        """The same for one fold, (arms, rows)."""
        hidden = silu(torch.addmm(self.first_bias[fold], self.first[fold], inputs.T))
        hidden = silu(torch.addmm(self.second_bias[fold], self.second[fold], hidden))
        return torch.addmm(self.last_bias[fold], self.last[fold], hidden)

    def penalty(self) -> Tensor:
        by_input = self.first.square().sum(dim=1).add(torch.finfo(self.first.dtype).eps).sqrt().sum()
        squares = self.second.square().sum() + self.last.square().sum()
        return _GROUP_LASSO * by_input + _RIDGE * squares


class Stacked(NamedTuple):
    """Held-out ``values`` (rows, arms), and the perceptron's shares in their level and in their effects."""

    values: Tensor
    level_share: float
    effect_share: float

    @property
    def uses_perceptron(self) -> bool:
        return self.level_share > 0 or self.effect_share > 0


def stacked_with_perceptron(batches: Batches, splines: Tensor, response: Tensor, weight: Tensor) -> Stacked:
    """``splines`` are held-out values (rows, arms). A short trial decides whether a full descent is worth its time."""
    inputs = _unskewed(batches)
    root = round(math.sqrt(batches.rows.n_fitted))

    def after(n_steps: int) -> Stacked:
        perceptron = _held_out_values(batches, inputs, splines, response, weight, n_steps)
        return _stack(batches, splines, perceptron, response, weight)

    def squared_error(values: Tensor) -> float:
        return float(batches.total(weight @ (response - batches.own(values)) ** 2))

    trial = after(min(root, _MOST_TRIAL_STEPS))
    if squared_error(trial.values) >= (1 - _WORTH_A_DESCENT) * squared_error(splines):
        return Stacked(splines, level_share=0.0, effect_share=0.0)
    return after(_STEPS_PER_ROOT * root)


def _unskewed(batches: Batches) -> Tensor:
    """The covariates (rows, covariates), skewed ones on a log-like scale, on which a ratio is a difference."""
    inputs = batches.x.clone()
    for axis in batches.axes:
        if scale := Unskewed.matching(*axis.low_middle_high):
            inputs[axis.column] = scale.rescale(inputs[axis.column])
    return inputs.clamp_(-LIMIT, LIMIT).T.contiguous()


def _held_out_values(
    batches: Batches, inputs: Tensor, splines: Tensor, response: Tensor, weight: Tensor, n_steps: int
) -> Tensor:
    """Train the perceptrons, and give each row's values (rows, arms) by the one that did not see it."""
    rows = batches.rows
    codes = arm_codes(batches.n_arms, inputs).float()
    centre = rows.mean(splines)
    residual = response - batches.own(splines)
    total_weight, squares = batches.total(torch.stack([weight.sum(), weight @ residual**2])).tolist()
    noise = math.sqrt(squares / total_weight) or 1.0
    target = (response - centre[batches.arm]) / noise

    model = Perceptrons(inputs.shape[1], batches.n_arms, rows.seed, inputs)
    sampler = Sampler(weight, rows.group, rows.seed)
    folds = torch.arange(N_FOLDS, device=inputs.device)[:, None]
    strength = 1 / math.sqrt(rows.n_fitted * rows.efficiency)

    def loss() -> Tensor:
        batch = sampler.draw(_BATCH)
        own_codes = codes.index_select(0, batches.arm.take(batch))
        fitted = (model(inputs.index_select(0, batch)) * own_codes.T).sum(dim=1)
        is_training = batches.fold.take(batch) != folds
        error = ((fitted - target.take(batch)).square() * is_training).sum() / (_BATCH * (1 - 1 / N_FOLDS))
        return sampler.share * (error + strength * model.penalty())

    optimiser = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99), fused=True)
    descend(optimiser, loss, one_cycle(_PEAK_RATE, n_steps), rows.group)

    with torch.no_grad():
        values = batches.values_by_fold(lambda fold, batch: (codes @ model.of_fold(fold, inputs[batch])).T)
    return centre + noise * values


def _stack(batches: Batches, splines: Tensor, perceptron: Tensor, response: Tensor, weight: Tensor) -> Stacked:
    """Regress the splines' residuals on the perceptron's departure from them: in level, and then in effect."""
    arms = torch.arange(batches.n_arms, device=splines.device)
    arm_shares = batches.rows.mean((batches.arm[:, None] == arms).float())
    departure = perceptron - splines
    in_level = (departure @ arm_shares)[:, None].expand_as(departure)
    values = splines
    shares = []
    for part in (in_level, departure - in_level):
        own = batches.own(part)
        scores = weight * own * (response - batches.own(values))
        score, information = batches.total(torch.stack([scores.sum(), weight @ own**2])).tolist()
        share = min(score / information, 1.0) if is_borne_out(scores, batches.rows) else 0.0
        values = values + share * part
        shares.append(share)
    return Stacked(values, *shares)
