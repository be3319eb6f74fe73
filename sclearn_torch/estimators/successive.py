"""The fit that ``SCLearner`` and ``DynamicSCLearner`` share."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from sklearn.base import clone

from sclearn_torch.classification.plan import Plan
from sclearn_torch.data.cohort import Cohort, Study
from sclearn_torch.data.inputs import check_tau
from sclearn_torch.estimators.base import Learner
from sclearn_torch.estimators.fitted import Fit, Rule, column_importance
from sclearn_torch.estimators.settings import read_plan, read_range, wants_processes
from sclearn_torch.runtime.devices import resolve_device
from sclearn_torch.runtime.group import Group
from sclearn_torch.runtime.memory import available_bytes
from sclearn_torch.runtime.reporting import reporting
from sclearn_torch.scores.scorer import Models, Scorer, read_models

if TYPE_CHECKING:
    from sclearn_torch.search.successive import Found, Search

_Self = TypeVar("_Self", bound="SuccessiveLearner")
_SUBSET_SIZES = (1, 2, 3, 4, 6, 9, 14, 20)


class SuccessiveLearner(Learner):
    """Not for direct use."""

    @classmethod
    def published(cls: type[_Self], tau: float = 0.5, kernel: Any = "gaussian", **settings: Any) -> _Self:
        """Algorithm 1 as printed, with the settings behind the paper's tables; any other setting may be given."""
        return cls(**{"tau": tau, "kernel": kernel, "algorithm": "published", **settings})

    def _fit_each(self: _Self, study: Study, taus: Iterable[float]) -> dict[float, _Self]:
        levels = list(dict.fromkeys(map(check_tau, taus))) if isinstance(taus, Iterable) else []
        if not levels:
            raise ValueError(f"taus must list one or more quantile levels, such as [0.25, 0.5], not {taus!r}.")
        models = {tau: clone(self).set_params(tau=tau) for tau in levels}
        for model, fit in zip(models.values(), self._fit_levels(study, levels), strict=True):
            model._fit = fit
        return models

    def _fit_levels(self, study: Study, taus: list[float]) -> list[Fit]:
        settings = self.get_params(deep=False)
        plan, search_range = read_plan(settings), read_range(settings["search_range"])
        models = read_models(settings, study.event is not None, "linear" if plan.published else "auto")
        device = resolve_device(self.device)
        group = Group.join(device) if wants_processes(settings) else Group()
        # Imported here because Lightning takes seconds to load, and predicting does not need it.
        from sclearn_torch.search.successive import Search

        with reporting(bool(settings["progress"]) and group.rank == 0) as notes, torch.inference_mode(False):
            # A rule that was asked to be linear stays linear in the user's own columns.
            cohort = self._read(
                study, device, group, "keep" if plan.published else "limit" if plan.kernel == "linear" else "compress"
            )
            _require_memory(cohort, plan, models, device)
            scorer = Scorer(cohort, models)
            soft = plan.published if settings["soft_rule"] is None else settings["soft_rule"]
            sign, options = 1.0 if self.greater_is_better else -1.0, settings["trainer_options"] or {}
            search = Search(scorer, plan, sign, soft, device, search_range, options)
            fits = []
            for tau in taus:
                found = search.run(tau)
                if settings.get("select_variables"):
                    found = _refit_on_important(search, found, tau)
                rules = [_rule(search, found, t) for t in range(len(cohort.stages))]
                fits.append(self._conclude(cohort, tau, found.quantile, rules, found.history, notes))
        return fits


def _rule(search: Search, found: Found, t: int) -> Rule:
    scorer, kind = search.scorer, found.kinds[t]
    return Rule.of(
        scorer.cohort.stages[t], scorer.weights[t], found.decisions[t], kind, *search.inputs[t], scorer.describe(t)
    )


def _refit_on_important(search: Search, found: Found, tau: float) -> Found:
    """Rank columns by the rule's gradients, then search again among the leading few, preferring fewer."""
    encoder = search.scorer.cohort.stages[0].encoder
    importance = column_importance(found.decisions[0], *search.inputs[0], encoder)
    ranked = np.argsort(-importance, kind="stable")[: np.count_nonzero(importance)]
    if len(ranked) < 2:
        return found
    sizes = sorted({min(size, len(ranked)) for size in _SUBSET_SIZES})
    subsets = [[j for j, owner in enumerate(encoder.owners) if owner in ranked[:size]] for size in sizes]
    return search.run(tau, subsets)


def _require_memory(cohort: Cohort, plan: Plan, models: Models, device: torch.device) -> None:
    """Refuse, before any model is fitted, a job that would not fit in memory."""
    scores = solver = features = 0.0
    for stage in cohort.stages:
        n_rows, width = stage.x.shape
        scores += 8.0 * n_rows * stage.n_arms * 14
        if "linear" in (models.outcome, models.propensity):  # These hold their whole design matrix.
            scores += 8.0 * n_rows * width * stage.n_arms * 4
        solver += plan.state_bytes(n_rows, stage.n_arms)
        features += min(
            plan.budget, 4.0 * n_rows * (width if plan.kernel == "linear" else 256 * (4 if plan.published else 1))
        )
    available, needed = available_bytes(device), scores + solver + features
    if needed <= available:
        return
    if scores + solver < available:
        budget = 0.5 * (available - scores - solver) / 2**30
        remedy = f"Lower memory_budget to {budget:.2g}, so that features are recomputed."
    elif plan.published:
        remedy = "Use algorithm='adaptive' (the default), which tunes on a sample of the rows."
    else:
        remedy = "Spread the rows over several machines with trainer_options={'strategy': 'ddp'}, or fit on a sample."
    raise MemoryError(
        f"This fit needs about {needed / 2**30:.2g} GiB and {available / 2**30:.2g} GiB is free. {remedy}"
    )
