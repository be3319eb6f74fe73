"""The fit that ``SCLearner`` and ``DynamicSCLearner`` share."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from sklearn.base import clone

from sclearn_torch.classification.interface import RuleClass
from sclearn_torch.data.cohort import Cohort, Study
from sclearn_torch.data.inputs import check_tau
from sclearn_torch.estimators.base import Learner
from sclearn_torch.estimators.settings import read_algorithm, read_hinge_rules, read_range, wants_processes
from sclearn_torch.nuisance.wide import screened
from sclearn_torch.rules.fitted import Fit, Rule, column_importance
from sclearn_torch.runtime.devices import CPU, FLOAT64_BYTES, GIB, full_precision, resolve_device
from sclearn_torch.runtime.group import Group
from sclearn_torch.runtime.memory import available_bytes
from sclearn_torch.runtime.reporting import reporting
from sclearn_torch.scores.scorer import Models, Scorer, read_models

if TYPE_CHECKING:
    from sclearn_torch.search.problem import Found
    from sclearn_torch.search.successive import Search

_Self = TypeVar("_Self", bound="SuccessiveLearner")
_SUBSET_SIZES = (1, 2, 3, 4, 6, 9, 14, 20)
# Arrays of rows by arms that are alive at once, and copies of a design matrix.
_SCORE_COPIES, _DESIGN_COPIES = 14, 4
# Settings that may change when a fit is resumed.
_INCIDENTAL = ("progress", "trainer_options", "device", "random_state", "tau")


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

    @full_precision()
    def _fit_levels(self, study: Study, taus: list[float]) -> list[Fit]:
        settings = self.get_params(deep=False)
        algorithm, search_range = read_algorithm(settings), read_range(settings["search_range"])
        rules = read_hinge_rules(settings, algorithm)
        models = read_models(settings, study.event is not None, algorithm.nuisance_form)
        several = wants_processes(settings)
        device = resolve_device(self.device, None if several else study.n_rows)
        group = Group.join(device) if several else Group()
        # Imported here because Lightning takes seconds to load, and predicting does not need it.
        from sclearn_torch.search.quantile import BestQuantile
        from sclearn_torch.search.successive import Search
        from sclearn_torch.search.trainer import step_runner

        with (
            reporting(bool(settings["progress"]) and group.rank == 0) as notes,
            torch.inference_mode(False),
            step_runner(device, group, settings["trainer_options"] or {}) as runner,
        ):
            tails = algorithm.linear_tails if rules.kernel == "linear" else algorithm.tails
            cohort = self._read(study, device, group, tails)
            cohort = screened(cohort) if algorithm.screens_columns else cohort
            _require_memory(cohort, rules, models, device, algorithm.memory_remedy)
            signature = _signature(cohort, settings, taus) if runner.may_checkpoint or runner.resumed else ""
            search = Search(Scorer(cohort, models), rules, algorithm, runner, signature)
            soft = algorithm.soft_rule if settings["soft_rule"] is None else settings["soft_rule"]
            fits = []
            for tau in taus:
                objective = BestQuantile(tau, 1.0 if self.greater_is_better else -1.0, soft, search_range)
                found = search.solve(objective)
                if settings.get("select_variables") and (subsets := _leading_columns(search, found)):
                    found = search.solve(objective, replace(rules, subsets=subsets))
                stages = [_rule(search, found, t) for t in range(len(cohort.stages))]
                fits.append(self._conclude(cohort, tau, found.quantile, stages, found.history, notes))
        return fits


def _rule(search: Search, found: Found, t: int) -> Rule:
    scorer, decision, kind = search.scorer, found.solved.decisions[t], found.solved.reports[t]["rule"]
    return Rule.of(scorer.cohort.stages[t], scorer.weights[t], decision, kind, *search.inputs[t], scorer.describe(t))


def _leading_columns(search: Search, found: Found) -> list[list[int]]:
    """Ever larger sets of the columns with the largest gradients; none if the rule uses fewer than two."""
    encoder = search.scorer.cohort.stages[0].encoder
    importance = column_importance(found.solved.decisions[0], *search.inputs[0], encoder)
    ranked = np.argsort(-importance, kind="stable")[: np.count_nonzero(importance)]
    sizes = sorted({min(size, len(ranked)) for size in _SUBSET_SIZES}) if len(ranked) > 1 else []
    return [[j for j, owner in enumerate(encoder.owners) if owner in ranked[:size]] for size in sizes]


def _signature(cohort: Cohort, settings: dict[str, Any], taus: list[float]) -> str:
    """A hash of the data and of the settings that shape the rule, by which a checkpoint is recognised."""
    shaping = {name: value for name, value in settings.items() if name not in _INCIDENTAL}
    # A model's own text may hold its address, which changes between runs.
    digest = hashlib.sha256(re.sub(r"0x\w+", "", repr([shaping, taus, cohort.rows.seed])).encode())
    stages = [tensor for stage in cohort.stages for tensor in (stage.x, stage.arm, stage.propensity)]
    for tensor in (cohort.outcome.y, cohort.outcome.event, cohort.rows.weight, *stages):
        if tensor is not None:
            digest.update(tensor.to(CPU).contiguous().numpy().data)
    return digest.hexdigest()


def _require_memory(cohort: Cohort, rules: RuleClass, models: Models, device: torch.device, remedy: str) -> None:
    """Refuse, before any model is fitted, a job that would not fit in memory."""
    fixed = features = 0.0
    for stage in cohort.stages:
        n_rows, width = stage.x.shape
        # The paper's models hold their whole design matrix.
        numbers = _SCORE_COPIES + width * _DESIGN_COPIES * ("linear" in (models.outcome, models.propensity))
        state, held = rules.bytes_needed(n_rows, width, stage.n_arms)
        fixed += FLOAT64_BYTES * n_rows * stage.n_arms * numbers + state
        features += held
    available, needed = available_bytes(device), fixed + features
    if needed <= available:
        return
    if fixed < available:
        remedy = f"Lower memory_budget to {0.5 * (available - fixed) / GIB:.2g}, so that features are recomputed."
    raise MemoryError(f"This fit needs about {needed / GIB:.2g} GiB and {available / GIB:.2g} GiB is free. {remedy}")
