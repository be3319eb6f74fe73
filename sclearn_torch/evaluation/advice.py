"""A rule's recommendations for a cohort: from a fitted model, from an array, or refitted out of fold."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from torch import Tensor
from torch.nn.functional import one_hot

from sclearn_torch.classification.decision import winners
from sclearn_torch.data.arms import encode_arms
from sclearn_torch.data.clusters import MIN_GROUPS, groups_per_arm
from sclearn_torch.data.inputs import as_series, check_indexes, take_rows
from sclearn_torch.data.reading import MIN_ROWS_PER_ARM
from sclearn_torch.data.study import Study
from sclearn_torch.evaluation.case import Case
from sclearn_torch.evaluation.curves import Refits
from sclearn_torch.evaluation.wrappers import is_search
from sclearn_torch.runtime.devices import CPU
from sclearn_torch.runtime.messages import InputError, Setting
from sclearn_torch.runtime.reporting import muted, refitting, tick, warn
from sclearn_torch.scores.scorer import chosen
from sclearn_torch.support.experience import SupportWarning


def recommend(model: Any, case: Case, rows: NDArray[Any] | None = None) -> list[Tensor]:
    """Per stage, the model's arm codes for the patients who faced the decision, or for those of them in ``rows``."""
    n_rows = len(case.cohort.rows)
    policy = []
    for t, (stage, X) in enumerate(zip(case.cohort.stages, case.study.histories, strict=True)):
        facing = np.arange(n_rows)[stage.index if isinstance(stage.index, slice) else stage.index.numpy()]
        facing = facing if rows is None else np.intersect1d(facing, rows)
        X = X if len(facing) == n_rows else take_rows(X, facing)
        advice = pd.Series(model.predict(X, stage=t) if case.study.staged else model.predict(X))
        policy.append(torch.from_numpy(encode_arms(advice, stage.arms, "rule")))
    return policy


def _leanings(model: Any, case: Case, t: int) -> Tensor:
    """Shape (n, arms), 1 at the arm that a copy would advise. It shows how copies differ, and is never judged."""
    stage = case.cohort.stages[t]
    X = case.study.histories[t]
    X = X if isinstance(stage.index, slice) else take_rows(X, stage.index.numpy())
    with muted(UserWarning):
        margins = model.decision_function(X, stage=t) if case.study.staged else model.decision_function(X)
    return one_hot(winners(torch.as_tensor(margins, device=CPU).reshape(len(stage.arm), -1)), stage.n_arms).double()


def as_given(rule: Any, study: Study, case: Case) -> list[Tensor]:
    """The same from arms that the user gave for every row of ``study``."""
    stages = case.cohort.stages
    n_rows = study.n_rows
    policy = []
    if study.staged and (not isinstance(rule, list | tuple) or len(rule) != len(stages)):
        raise ValueError(f"rule must be a DynamicSCLearner or a list of {len(stages)} arrays, one per stage.")
    for stage, X, given in zip(stages, study.histories, rule if study.staged else [rule], strict=True):
        check_indexes(n_rows, X=X, y=study.y, rule=given)
        advice = as_series([given] * n_rows if np.isscalar(given) else given, "rule", n_rows)
        advice = advice if case.kept is None else advice.iloc[case.kept]
        advice = advice if isinstance(stage.index, slice) else advice.iloc[stage.index.numpy()]
        arms = torch.from_numpy(encode_arms(advice, stage.arms, "rule"))
        if np.isscalar(given) and stage.n_arms == 2:  # One arm for everyone means the other where it is ruled out.
            arms = torch.where(chosen(stage.ruled_out, arms), 1 - arms, arms)
        policy.append(arms)
    return policy


def require_allowed(rule: list[Tensor], case: Case) -> None:
    for arms, stage in zip(rule, case.cohort.stages, strict=True):
        if (forbidden := chosen(stage.ruled_out, arms)).any():
            raise InputError(
                "rule advises an arm that ",
                Setting("ruled_out"),
                f" forbids in {int(forbidden.sum())} rows (first at position {int(forbidden.byte().argmax())}). Give "
                "these patients another arm, or fit with the same ",
                Setting("ruled_out"),
                ".",
            )


def fitted_copy(model: Any, study: Study) -> Any:
    data = {name: value for name, value in study.arguments().items() if value is not None}
    X = data.pop("X")
    y = data.pop("y")
    # A search cannot score its candidates unless the treatment is routed to its folds.
    routed = get_config()["enable_metadata_routing"] or any(
        map(is_search, getattr(model, "named_steps", {0: model}).values())
    )
    if isinstance(model, Pipeline) and not routed:
        data = {f"{model.steps[-1][0]}__{name}": value for name, value in data.items()}
    with config_context(enable_metadata_routing=routed):
        return clone(model).fit(X, y, **data)


class Folds:
    """Folds of whole groups, or of rows, that are balanced by arm. ``fit`` gives one or more models from a study."""

    def __init__(self, case: Case, n_folds: Any, fit: Callable[[Study], list[Any]]) -> None:
        if not isinstance(n_folds, Integral) or int(n_folds) < 2:
            raise InputError(Setting("n_folds"), f" must be a whole number of at least 2, not {n_folds!r}.")
        self.case = case
        self.n_folds = int(n_folds)
        self._fit = fit
        cohort = case.cohort
        fewest = min(min(cohort.seen_per_arm(t)) for t in range(len(cohort.stages)))
        # What a copy needs, and how many the smallest arm has: of rows, and of groups.
        self._supplies = [("rows", max(self.n_folds, self._for_copies(MIN_ROWS_PER_ARM)), fewest)]
        if cohort.rows.clusters is None:
            self._position = self._deal()
        else:
            self._position = cohort.rows.clusters.code.numpy()
            fewest = min(min(groups_per_arm(stage.arm, stage.n_arms, stage.rows)) for stage in cohort.stages)
            self._supplies.append(("groups", max(self.n_folds, self._for_copies(MIN_GROUPS)), fewest))
        for unit, needed, count in self._supplies:
            if count < needed:
                raise ValueError(
                    f"The smallest arm of treatment has {count} {unit}; n_folds={n_folds} needs at least {needed}."
                )
        self._fold = self._position % self.n_folds

    def _for_copies(self, least: int) -> int:
        return -(-least * self.n_folds // (self.n_folds - 1))

    def _deal(self) -> NDArray[np.int64]:
        """Each row's place in order of its arms, which balances every fold however rare a sequence of arms is."""
        cohort = self.case.cohort
        strata = torch.zeros(len(cohort.rows), dtype=torch.long, device=CPU)
        for stage in cohort.stages:
            strata *= stage.n_arms + 1
            strata[stage.index] += stage.arm + 1
        if cohort.outcome.seen is not None:
            strata = 2 * strata + cohort.outcome.seen
        return np.lexsort((np.random.default_rng(cohort.rows.seed).random(len(strata)), strata.numpy())).argsort()

    def _copies(self, training: NDArray[np.bool_]) -> list[Any]:
        with refitting(), muted(SupportWarning):  # The evaluation names the gaps of all the rows together.
            models = self._fit(self.case.study.take(np.flatnonzero(training), len(training)))
        tick("refitting", done=1)
        return models

    def _advice(self, model: Any, k: int) -> list[Tensor]:
        with refitting():
            return recommend(model, self.case, np.flatnonzero(self._fold == k))

    def out_of_fold(self) -> list[Refits]:
        """For each model, every patient's arm from the copy that did not see them."""
        tick("refitting", remaining=self.n_folds)
        stages = self.case.cohort.stages
        results: dict[int, Refits] = {}
        for k in range(self.n_folds):
            held_out = torch.from_numpy(self._fold == k)
            for number, model in enumerate(self._copies(self._fold != k)):
                if number not in results:
                    arms = [torch.empty_like(stage.arm) for stage in stages]
                    results[number] = Refits(arms, [torch.zeros_like(stage.received).double() for stage in stages])
                for t, advice in enumerate(self._advice(model, k)):
                    results[number].rule[t][held_out[stages[t].index]] = advice
                    results[number].pooled[t] += _leanings(model, self.case, t) / self.n_folds
        return list(results.values())

    def stability(self, repeats: int) -> float | None:
        """The Rand index of the first model: how often copies from two halves of the training rows agree."""
        for unit, needed, count in self._supplies if repeats else []:
            if count < 2 * needed + 2:
                warn(
                    f"Stability was not measured: that needs {2 * needed + 2} {unit} in every arm, and one has {count}."
                )
                return None
        agreement = []
        for k in range(min(repeats, self.n_folds)):
            tick("refitting", remaining=2 * (repeats - k))
            # Alternate places among those outside the fold.
            half = (self._position - (self._position + self.n_folds - 1 - k) // self.n_folds) % 2
            copies = (self._copies((self._fold != k) & (half == side))[0] for side in (0, 1))
            first, second = (torch.cat(self._advice(model, k)) for model in copies)
            agreement.append(float((first == second).double().mean()))
        return float(np.mean(agreement)) if agreement else None
