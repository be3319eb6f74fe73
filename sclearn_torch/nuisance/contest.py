"""Choose by held-out fit among laws, and between smooth terms and the network."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from sclearn_torch.nuisance.continuous import TwoPiece
from sclearn_torch.nuisance.laws import Law, Observed
from sclearn_torch.nuisance.model import FittedLaw, fit_law
from sclearn_torch.nuisance.network.batches import Batches
from sclearn_torch.nuisance.network.fitting import LawNetwork
from sclearn_torch.nuisance.network.grid import make_axes
from sclearn_torch.nuisance.screening import ALWAYS_CURVED, MOST_CURVED
from sclearn_torch.runtime.rows import Rows, is_large

# The network's law is chosen on a pilot sample, and its units are grown on a far larger one; see Rows.sample.
_PILOT_ROWS, GROWTH_ROWS = (8000, 0), (300_000, 500)
# A row's vote between two models, in log-likelihood, is bounded so that a wild one cannot decide.
_MOST_GAIN = 10
_FEW_ROWS = 3000


class Response(NamedTuple):
    """What a law is fitted to. ``signal`` is a rough score of ``y``, for screening; ``sample`` is for smooth terms."""

    x: Tensor
    y: Tensor
    seen: Tensor | None
    arm: Tensor
    n_arms: int
    signal: Tensor
    rows: Rows
    sample: Tensor | slice

    def observed(self, law: Law) -> Observed:
        return law.observe(self.y, self.arm, self.seen)


def terms_may_win(n_curved: int, rows: Rows) -> bool:
    """Smooth terms follow few covariates. Beyond three they are slow, and only ahead where rows are few."""
    return n_curved <= (MOST_CURVED if rows.n_fitted < _FEW_ROWS else ALWAYS_CURVED)


def known_focus(curved: list[int], deciding: list[int], x: Tensor, rows: Rows) -> list[int] | None:
    """With many rows the network has shown which covariates are worth curving, which spares the smooth terms most."""
    if rows.n_fitted < _FEW_ROWS or x.shape[1] <= ALWAYS_CURVED:
        return None
    return list(dict.fromkeys([*curved, *deciding]))[:ALWAYS_CURVED]


def best_law(laws: list[Law], fit: Callable[[Law], tuple[FittedLaw, Observed]], rows: Rows) -> FittedLaw:
    """A later law must repay its shared parameters as in AIC. ``fit`` also returns the data that it is to predict."""
    best, data = fit(laws[0])
    for law in laws[1:]:
        if law.may_improve_on(best.law):
            rival, its_data = fit(law)
            if _gain(rival.fit_quality(its_data), best.fit_quality(data), rows) > len(rival.shared):
                best, data = rival, its_data
    return best


def fit_form(laws: list[Law], form: str, response: Response) -> FittedLaw:
    """The best of ``laws`` in a built-in form. "auto" takes the network where that predicts held-out rows better."""
    x, rows = response.x, response.rows
    focus: list[int] | None = None

    def with_terms(law: Law) -> tuple[FittedLaw, Observed]:
        data = response.observed(law)
        return fit_law(law, form, x, data, response.signal, response.n_arms, rows, response.sample, focus), data

    if form != "auto" or not is_large(x, rows):
        return best_law(laws, with_terms, rows)
    # A skewed likelihood gains efficiency, which matters little with many rows; the errors' shape is learned anyway.
    skewed: list[Law] = [law for law in laws if isinstance(law, TwoPiece)]
    network, curved = _fit_network([copy.deepcopy(law) for law in laws if law not in skewed], response)
    if not terms_may_win(len(curved), rows):
        return network
    focus = known_focus(curved, network.covariates, x, rows)
    terms = best_law([law for law in laws if type(law) is type(network.law)] + skewed, with_terms, rows)
    ours, theirs = (model.fit_quality(response.observed(model.law)) for model in (network, terms))
    terms.covariates = sorted({*terms.covariates, *(network.covariates if focus is not None else [])})
    return network if _gain(ours, theirs, rows) > 0 else terms


def _gain(first: Tensor, second: Tensor, rows: Rows) -> float:
    return float(rows.mean((first - second).nan_to_num().clamp(-_MOST_GAIN, _MOST_GAIN))) * rows.total


def _fit_network(laws: list[Law], response: Response) -> tuple[FittedLaw, list[int]]:
    """The fitted law, and the covariates in which it is not linear."""
    rows, axes = response.rows, make_axes(response.x, response.rows)
    samples = rows.sample(*_PILOT_ROWS), rows.sample(*GROWTH_ROWS)

    def batches_of(sample: Tensor | slice) -> Batches:
        return Batches(response.x, response.arm, response.n_arms, rows, axes, sample)

    batches, networks = batches_of(samples[0]), {}

    def pilot(law: Law) -> tuple[FittedLaw, Observed]:
        network = networks[law] = LawNetwork(law, response.observed(law), response.signal, rows)
        network.learn(batches)
        return network.finish(batches), network.data.take(batches.order)

    if len(laws) == 1:
        network = LawNetwork(laws[0], response.observed(laws[0]), response.signal, rows)
        network.learn(batches)
    else:
        network = networks[best_law(laws, pilot, batches.rows).law]
    if batches.rows.total < rows.n_fitted:
        network.learn(batches := batches_of(samples[1]))
    if not isinstance(samples[1], slice):
        batches = batches_of(slice(None))
    fitted = network.finish(batches, hidden=True)
    fitted.eta = batches.unsorted(fitted.eta)
    return fitted, network.curved
