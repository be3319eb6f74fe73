"""A Fourier rule whose frequencies are learned with its weights, by Adam on the weighted hinge loss.

Fixed frequencies are spread over all directions, so in many columns few lie where the rule bends.

References
----------
Li, Zhang, Wang and Kumar (2019). Learning adaptive random features. AAAI 33, 4229-4236.
"""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from sclearn_torch.classification.decision import Decision, margins_of, winners
from sclearn_torch.classification.features import FOURIER_WIDTH, FourierFeatures
from sclearn_torch.runtime.devices import CPU, blocks
from sclearn_torch.runtime.minibatch import Sampler, normal, sum_gradients
from sclearn_torch.runtime.reporting import tick
from sclearn_torch.runtime.rows import Rows

N_WAVES = FOURIER_WIDTH // 2
# Waves start along one column, along two, or along all, in these shares; and this many radians per deviation.
_ALONG_ONE, _ALONG_TWO, _FIRST_FREQUENCY = 0.5, 0.3, 1.0
LEARNING_RATE = 0.02
# A batch has this many rows for each square root of the cohort's, within these bounds.
_BATCH_GROWTH, _BATCHES = 2, (192, 768)
# Each step moves every frequency this far towards zero, in learning rates, so that idle columns drop out.
_SPARSITY = 0.05
# Steps between looks at the held-out regret. It must fall by this share within so many looks.
_STEPS, _GAIN, _PATIENCE = 50, 0.03, 3
# The looks allowed are this times the cube root of the rows: larger cohorts show finer detail.
_LOOKS = 0.45
# Leaving this share of the best single class's regret is as good as done.
_DONE = 0.005
# Steps, at a rate that falls to zero from this share, that finish a rule or follow a new threshold.
_SETTLING_STEPS, _SETTLING_RATE = 120, 0.5
# The scan for fine waves: how many are tried, on how many rows, and their typical radians per deviation.
_SCAN_WAVES, _SCAN_ROWS, _SCAN_FREQUENCY = 2048, 20_000, 6.0


def _directions(n_columns: int, count: int, generator: torch.Generator, like: Tensor) -> Tensor:
    """Random frequencies (columns, count) of about unit length, most of them along one or two columns."""
    place = normal(n_columns, count, generator=generator, like=like).argsort(dim=0)
    position = torch.arange(count, device=like.device) / count
    along = torch.where(position < _ALONG_ONE, 1, torch.where(position < _ALONG_ONE + _ALONG_TWO, 2, n_columns))
    along = along.clamp(max=n_columns)
    return normal(n_columns, count, generator=generator, like=like) * (place < along) / along.sqrt()


class Waves(nn.Module):
    """Margins as sums of cos(frequencies . x + phase) in the chosen ``columns``."""

    def __init__(self, columns: list[int], n_margins: int, seed: int, like: Tensor) -> None:
        super().__init__()
        self.columns, generator = columns, torch.Generator(CPU).manual_seed(seed)
        self.frequencies = nn.Parameter(_directions(len(columns), N_WAVES, generator, like) * _FIRST_FREQUENCY)
        self.phases = nn.Parameter(normal(N_WAVES, generator=generator, like=like) * math.pi)
        self.weight = nn.Parameter(like.new_zeros(N_WAVES, n_margins))
        self.bias = nn.Parameter(like.new_zeros(n_margins))

    def _centred(self, by_margin: Tensor) -> Tensor:
        return by_margin if by_margin.shape[-1] == 1 else by_margin - by_margin.mean(dim=-1, keepdim=True)

    def forward(self, chosen: Tensor) -> Tensor:
        """From the chosen columns alone."""
        return self._centred(
            torch.addmm(self.bias, torch.addmm(self.phases, chosen, self.frequencies).cos(), self.weight)
        )

    @torch.no_grad()
    def decision(self) -> Decision:
        """A copy, as cosines and sines."""
        weight = torch.cat([self.phases.cos()[:, None] * self.weight, -self.phases.sin()[:, None] * self.weight])
        features = FourierFeatures(self.columns, self.frequencies.clone())
        return Decision(features, self._centred(weight), self._centred(self.bias).clone())


class Descent:
    """Trains ``waves`` on ``regret`` (classes, n). Rows are drawn by their weight, so none is spent on a near tie."""

    def __init__(self, waves: Waves, optimiser: Optimizer, x: Tensor, regret: Tensor, rows: Rows, seed: int) -> None:
        self.waves, self.optimiser, self.x, self.regret, self.rows, self.seed = waves, optimiser, x, regret, rows, seed
        self.chosen = x if len(waves.columns) == x.shape[1] else x[:, waves.columns]
        self.weight, self.steps = regret.sum(dim=0), 0
        self.shares = (regret / self.weight.clamp(min=torch.finfo(regret.dtype).tiny)).T.contiguous()

    def explore(self, held_out: Tensor) -> float:
        """Descend on the other rows, and keep the state that has the least regret on those at ``held_out``.

        Returns that regret as a share of the best single class's.
        """
        group, x, regret = self.rows.group, self.x[held_out], self.regret[:, held_out]
        sampler = Sampler(self.weight.index_fill(0, held_out, 0), group, self.seed)
        most = float(group.sum(regret.sum(dim=1)).min())
        best, best_look, state = math.inf, 0, {}
        for look in range(math.ceil(_LOOKS * self.rows.total ** (1 / 3))):
            self._descend(sampler, [LEARNING_RATE] * _STEPS)
            left = float(group.sum(regret.gather(0, winners(margins_of(self.waves.decision(), x))[None]).sum()))
            best_look = look if left < best * (1 - _GAIN) else best_look
            if left < best:
                best, state = left, copy.deepcopy(self.waves.state_dict())
            if look - best_look >= _PATIENCE or best <= _DONE * most:
                break
        self.waves.load_state_dict(state)
        return best / most if most else 0.0

    def reseed(self, held_out: Tensor) -> bool:
        """Replace the weakest waves by fine ones that the other rows show plainly; False if they show none.

        Descent only moves a frequency to a peak that is near, so it misses a rule that turns quickly.
        """
        waves, group = self.waves, self.rows.group
        sampler = Sampler(self.weight.index_fill(0, held_out, 0), group, self.seed)
        batch = sampler.draw(1, _SCAN_ROWS)[0].unique()
        generator = torch.Generator(CPU).manual_seed(self.seed)
        tried = _directions(len(waves.columns), _SCAN_WAVES, generator, self.x) * _SCAN_FREQUENCY
        with torch.no_grad():
            slope = self._slope(batch, waves(self.chosen[batch]))
        slope = slope - slope.mean(dim=0).nan_to_num()
        features, sums = (
            FourierFeatures(list(range(len(tried))), tried),
            slope.new_zeros(2 * _SCAN_WAVES, slope.shape[1]),
        )
        for block in blocks(len(batch), 2 * _SCAN_WAVES, batch.device):
            sums.addmm_(features(self.chosen[batch[block]]).T, slope[block])
        # Under noise each margin's power is a standard exponential.
        power = group.sum(sums).square().unflatten(0, (2, -1)).sum(dim=0) / group.sum(slope.square().sum(dim=0))
        top = group.agreed(power.nan_to_num().amax(dim=1)).topk(N_WAVES // 2)
        found = top.indices[top.values > 2 * math.log(power.numel())]
        with torch.no_grad():
            weakest = group.agreed(waves.weight.norm(dim=1)).argsort()[: len(found)]
            waves.frequencies[:, weakest], waves.weight[weakest] = tried[:, found], 0
        return len(found) > 0

    def _slope(self, batch: Tensor, margins: Tensor) -> Tensor:
        """Of sum_k regret_k (1 + margin_k)_+ per unit of weight. With two classes, margin_0 is minus margin_1."""
        shares = self.shares[batch]
        if margins.shape[1] == 1:
            return shares[:, 1:] * (margins > -1) - shares[:, :1] * (margins < 1)
        return shares * (margins > -1)

    def settle(self) -> None:
        """A short descent on all rows."""
        rates = [LEARNING_RATE * _SETTLING_RATE * (1 - step / _SETTLING_STEPS) for step in range(_SETTLING_STEPS)]
        self._descend(Sampler(self.weight, self.rows.group, self.seed + 1), rates)
        with torch.no_grad():
            for parameter in self.waves.parameters():
                parameter.copy_(self.rows.group.agreed(parameter))

    def _descend(self, sampler: Sampler, rates: list[float]) -> None:
        frequencies = self.waves.frequencies
        size = min(max(round(_BATCH_GROWTH * self.rows.total**0.5), _BATCHES[0]), _BATCHES[1])
        for rate, batch in zip(rates, sampler.draw(len(rates), size), strict=True):
            self.optimiser.param_groups[0]["lr"] = rate
            self.optimiser.zero_grad()
            with torch.enable_grad():
                margins = self.waves(self.chosen[batch])
            margins.backward(self._slope(batch, margins.detach()) * (sampler.share / size))
            sum_gradients(self.waves, self.rows.group)
            self.optimiser.step()
            frequencies.data = nn.functional.softshrink(frequencies.data, rate * _SPARSITY)
        self.steps += len(rates)
        tick()
