"""``evaluate`` and ``cross_evaluate``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from torch import Tensor

from sclearn_torch.data.cohort import Cohort, Study, read_cohort
from sclearn_torch.data.inputs import check_choice, check_tau
from sclearn_torch.data.outcomes import KINDS
from sclearn_torch.evaluation.advice import recommend, refit
from sclearn_torch.evaluation.comparison import compare, estimate
from sclearn_torch.evaluation.curves import Curves
from sclearn_torch.evaluation.result import RULE, Evaluation
from sclearn_torch.nuisance.wide import screened
from sclearn_torch.rules.fitted import Fit
from sclearn_torch.rules.holder import RuleHolder
from sclearn_torch.runtime.devices import CPU, full_precision
from sclearn_torch.runtime.display import number
from sclearn_torch.runtime.reporting import reporting, warn
from sclearn_torch.runtime.seeds import read_seed
from sclearn_torch.scores.censored import Censored
from sclearn_torch.scores.scorer import Scorer, read_models

_METHODS = {"dr": "doubly robust", "ipw": "inverse-weighted"}


@dataclass(frozen=True)
class _Options:
    """Settings of an evaluation; None is taken from the model where there is one."""

    tau: float | None = None
    method: str = "dr"
    confidence: float = 0.95
    outcome: str | None = None
    greater_is_better: bool | None = None
    outcome_model: Any = None
    propensity_model: Any = None
    censoring_model: Any = None
    random_state: Any = 0


@full_precision()
def evaluate(
    rule: Any,
    X: Any,
    y: Any,
    treatment: Any = None,
    *,
    tau: float | None = None,
    propensity: Any = None,
    event: Any = None,
    sample_weight: Any = None,
    eligible: Any = None,
    method: str = "dr",
    confidence: float = 0.95,
    outcome: str | None = None,
    greater_is_better: bool | None = None,
    outcome_model: Any = None,
    propensity_model: Any = None,
    censoring_model: Any = None,
    random_state: Any = 0,
) -> Evaluation:
    """Estimate a rule's quantile on held-out data, beside each single arm and the observed care.

    Parameters
    ----------
    rule : fitted model, or the recommended arm for each row
        For several stages, a ``DynamicSCLearner`` or a list with one array per stage.
    X, y, treatment, propensity, event, sample_weight, eligible
        As in ``fit``, for patients whom the rule was not fitted to.
    tau, outcome, greater_is_better
        By default the model's. With an array of arms ``tau`` is required.
    method : "dr" or "ipw"
        Doubly robust, or the paper's inverse-weighted estimate.
    confidence : float
        The intervals' level.
    outcome_model, propensity_model, censoring_model
        As in ``SCLearner``. They are fitted afresh to these data, by default as "auto".
    """
    options = _Options(
        tau,
        method,
        confidence,
        outcome,
        greater_is_better,
        outcome_model,
        propensity_model,
        censoring_model,
        random_state,
    )
    study = _study(rule, X, y, treatment, propensity, eligible, event, sample_weight)
    with reporting(progress=False) as notes:
        cohort, options = _prepare(rule, study, options)
        fit = _fit_of(rule)
        if fit is not None and fit.fingerprint == cohort.outcome.fingerprint:
            warn("The rule was fitted to these very patients, so its value is optimistic. Use cross_evaluate instead.")
        return _evaluate(cohort, recommend(rule, study, cohort), _learner(rule), options, notes)


@full_precision()
def cross_evaluate(
    model: Any,
    X: Any,
    y: Any,
    treatment: Any = None,
    *,
    propensity: Any = None,
    event: Any = None,
    sample_weight: Any = None,
    eligible: Any = None,
    n_folds: int = 5,
    stability_repeats: int = 3,
    **options: Any,
) -> Evaluation:
    """Evaluate a learner without a test set: each patient's arm comes from a copy fitted to the other folds.

    Parameters
    ----------
    model : estimator, or a Pipeline that ends in one
        Fitted or not; it is left unchanged.
    n_folds : int
        Folds are balanced by arm.
    stability_repeats : int
        For this many folds, two more copies are fitted to halves of the training rows and compared on the rest.
        With 0, ``stability`` is None.
    **options
        Those of :func:`evaluate`. A ``tau`` given here is also the level that the copies are fitted to.
    """
    if unknown := set(options) - set(_Options.__dataclass_fields__):
        raise TypeError(f"cross_evaluate got an unexpected argument {unknown.pop()!r}.")
    if _learner(model) is None:
        raise ValueError("model must be an estimator of this library. To value fixed recommendations use evaluate.")
    for name, value, least in (("n_folds", n_folds, 2), ("stability_repeats", stability_repeats, 0)):
        if not isinstance(value, Integral) or value < least:
            raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    model, study = clone(model), _study(model, X, y, treatment, propensity, eligible, event, sample_weight)
    learner = _learner(model)
    assert learner is not None
    with reporting(progress=getattr(learner, "progress", True)) as notes:
        cohort, settled = _prepare(model, study, _Options(**options))
        # The copies must agree on the outcome's type, which a fold alone might suggest differently.
        kind = "auto" if event is not None else cohort.outcome.kind
        learner.set_params(tau=settled.tau, outcome=kind, greater_is_better=settled.greater_is_better)
        if hasattr(learner, "progress"):
            learner.set_params(progress=False)
        arms, stability = refit(model, study, cohort, n_folds, min(stability_repeats, n_folds))
        result = _evaluate(cohort, arms, learner, settled, notes)
    return replace(result, stability=stability, method=f"{result.method}, refitted in {n_folds} folds")


@full_precision()
def held_out_quantile(model: RuleHolder, study: Study) -> float:
    """The estimate alone, for ``score``."""
    cohort, options = _prepare(model, study, _Options())
    assert options.tau is not None
    policies: dict[str, Any] = {RULE: recommend(model, study, cohort)}
    return estimate(_curves(cohort, model, options), policies, options.tau, options.confidence)[RULE].value


def _learner(rule: Any) -> RuleHolder | None:
    """The estimator itself, or the one inside a Pipeline or a fitted search."""
    rule = getattr(rule, "best_estimator_", rule)
    rule = rule[-1] if isinstance(rule, Pipeline) else rule
    return rule if isinstance(rule, RuleHolder) else None


def _fit_of(rule: Any) -> Fit | None:
    return getattr(_learner(rule), "_fit", None)


def _study(rule: Any, X: Any, y: Any, treatment: Any, propensity: Any, eligible: Any, event: Any, weight: Any) -> Study:
    tables = isinstance(X, list | tuple) and len(X) > 0 and np.ndim(X[0]) == 2
    if (isinstance(rule, RuleHolder) and rule._staged) or (tables and _learner(rule) is None):
        return Study.in_stages(X, y, treatment, propensity, eligible, event, weight)
    if eligible is not None:
        raise ValueError("eligible applies only to several stages. Leave it out.")
    return Study.single(X, y, treatment, propensity, event, weight)


def _prepare(rule: Any, study: Study, options: _Options) -> tuple[Cohort, _Options]:
    """Settle the options and read the data. Columns that a fitted model does not know are left out."""
    learner, fit = _learner(rule), _fit_of(rule)
    source = fit or learner
    if options.tau is None and source is None:
        raise ValueError("tau is required when rule is not a model of this library. Pass tau=0.25, for example.")
    tau = check_tau(source.tau if options.tau is None and source is not None else options.tau)
    greater = (
        getattr(source, "greater_is_better", True) if options.greater_is_better is None else options.greater_is_better
    )
    kind = options.outcome or getattr(source, "outcome", "auto")
    check_choice("method", options.method, tuple(_METHODS))
    check_choice("greater_is_better", greater, (True, False))
    if kind == "survival" and study.event is None:
        raise ValueError("event is required: the rule is for censored times. Pass event=, 1 where the event was seen.")
    check_choice("outcome", kind, (*KINDS, "survival"))
    if not isinstance(options.confidence, Real) or not 0 < options.confidence < 1:
        raise ValueError(f"confidence must lie strictly between 0 and 1, such as 0.95, not {options.confidence!r}.")
    if fit is not None and rule is learner:
        if len(fit.rules) != len(study.histories):
            raise ValueError(
                f"X has {len(study.histories)} stages but the rule has {len(fit.rules)}. Pass one for each."
            )
        histories = zip(fit.rules, study.histories, strict=True)
        study = replace(
            study,
            histories=[r.encoder.select(X) if r.encoder.named and hasattr(X, "columns") else X for r, X in histories],
        )
    support = fit.support if fit is not None and fit.outcome == kind else None
    cohort = read_cohort(study, kind, CPU, read_seed(options.random_state), min_rows=2, support=support)
    return cohort, replace(options, tau=tau, greater_is_better=bool(greater))


def _curves(cohort: Cohort, learner: RuleHolder | None, options: _Options) -> Curves:
    inherited = {name: getattr(learner, name) for name in ("smoothing", "min_propensity") if hasattr(learner, name)}
    models = read_models({**inherited, **vars(options)}, cohort.outcome.event is not None)
    estimated = [stage.propensity is None and models.propensity in ("auto", "linear") for stage in cohort.stages]
    return Curves(Scorer(screened(cohort), models), options.method == "ipw", estimated)


def _evaluate(
    cohort: Cohort, arms: list[Tensor], learner: RuleHolder | None, options: _Options, notes: list[str]
) -> Evaluation:
    assert options.tau is not None
    curves = _curves(cohort, learner, options)
    table, survival = compare(curves, arms, options.tau, options.confidence)
    remarks = [f"Warning: {note}" for note in notes]
    if isinstance(curves.scorer.exact, Censored):
        remarks.insert(0, f"Means are restricted to the first {number(float(curves.points[-1]))} time units.")
    elif cohort.outcome.labels is not None:
        remarks.insert(0, "Smoothed quantiles and means count the outcome's categories as 0, 1, 2, ...")
    described = options.tau, bool(options.greater_is_better), options.confidence, _METHODS[options.method]
    return Evaluation(table, survival, *described, cohort.rows.total, tuple(remarks))
