"""From a case and a rule's arms to the result."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from sclearn_torch.data.costs import warn_if_idle
from sclearn_torch.data.inputs import listed
from sclearn_torch.data.outcomes import Outcome
from sclearn_torch.evaluation import comparison
from sclearn_torch.evaluation.advice import require_allowed
from sclearn_torch.evaluation.balance import balance_of
from sclearn_torch.evaluation.case import METHODS, Case
from sclearn_torch.evaluation.context import Context, Overlap
from sclearn_torch.evaluation.result import Evaluation
from sclearn_torch.evaluation.rivals import Lineup
from sclearn_torch.evaluation.sensitivity import Sensitivity
from sclearn_torch.rules.names import RULE
from sclearn_torch.rules.summary import missing_note
from sclearn_torch.runtime.display import number
from sclearn_torch.runtime.reporting import warn
from sclearn_torch.scores.censored import Censored
from sclearn_torch.scores.scorer import Scorer, chosen
from sclearn_torch.support.experience import SupportWarning, gaps_in_words

# Spending is said to exceed the budget from this many of its standard errors.
_OVERSPENT = 2


def judge(case: Case, rule: list[Tensor], notes: list[str], refitting: dict[str, Any] | None = None) -> Evaluation:
    """``refitting`` holds the settings by which the arms came from copies, if they did."""
    require_allowed(rule, case)
    options, cohort, outcome, curves = case.options, case.cohort, case.cohort.outcome, case.curves()
    _warn_of_gaps(curves.scorer)
    lineup = Lineup.of(curves, rule, options.budget)
    policies = lineup.policies
    needed = [] if case.seeks_mean else [name for name in policies if name not in lineup.unknowable]
    found = comparison.quantiles(curves, policies, options.tau, needed)
    value, scorer = found[RULE].value, curves.scorer
    if isinstance(scorer.exact, Censored):
        scorer.exact.warn_if_thin(min(value, scorer.horizon), cohort.stages[0])
    mass = None if case.seeks_mean else outcome.mass_at(value)
    caveat = "" if mass is None else mass.message(options.tau, outcome.name or "y")
    if caveat:
        warn(caveat)
    category = comparison.counted_category(curves, value)
    table = comparison.tabulate(curves, policies, found, options.tau, category)
    _check_spending(case, rule[0], table)
    subgroups = None
    if options.by is not None:
        subgroups = comparison.by_subgroup(curves, policies, options.by, options.tau, category)
    survival, sensitivity = comparison.survival_curves(curves, policies, found), None
    if len(cohort.stages) == 1 and cohort.stages[0].propensity is None and np.isfinite(table["value"]).all():
        sensitivity = Sensitivity.of(curves, policies, survival, table["value"], options.tau)
    context = Context(
        outcome_name=outcome.name or getattr(case.fit, "outcome_name", None) or "the outcome",
        measure="risk" if "risk" in table else "mean" if case.seeks_mean else "quantile",
        category=None if category is None else outcome.ordinary(category),
        budget=options.budget,
        n_groups=cohort.rows.n_clusters,
        stages=[_overlap(case, scorer, t) for t in range(len(cohort.stages))],
        settings=_settings(case, refitting or {}),
        fit=case.fit,
        refitted=refitting is not None,
        caveat=caveat,
        rivals=lineup.rivals,
        unknowable=lineup.unknowable,
        unused=case.unused,
    )
    remarks = [*_remarks(case, scorer, context, table), *(f"Warning: {note}" for note in notes)]
    method = METHODS[options.method] + ("" if refitting is None else f", refitted in {refitting['n_folds']} folds")
    described = options.tau, bool(options.greater_is_better), options.confidence, method, cohort.rows.total
    return Evaluation(table, survival, *described, tuple(remarks), context, None, subgroups, sensitivity)


def _warn_of_gaps(scorer: Scorer) -> None:
    for t, weights in enumerate(scorer.weights):
        if gaps := weights.experience.known:
            consequence = "Where a row of the table gives it to them, its limits allow for any outcome."
            warn(f"{gaps_in_words(gaps, scorer.cohort, t)} {consequence}", SupportWarning)


def _check_spending(case: Case, arms: Tensor, table: pd.DataFrame) -> None:
    rows, costs, budget = case.cohort.rows, case.cohort.stages[0].costs, case.options.budget
    if costs is None or budget is None:
        return
    warn_if_idle(budget, costs, rows)
    spent = float(table.at[RULE, "cost"])
    error = math.sqrt(float(rows.squares((chosen(costs.amounts, arms) - spent) * rows.weight))) / rows.total
    if spent - budget > _OVERSPENT * error + np.finfo(np.float32).eps * budget:
        warn(f"On these patients the rule costs {number(spent)} each, which is over budget={budget:g}.")


def _overlap(case: Case, scorer: Scorer, t: int) -> Overlap:
    """Balance is shown for every column, also for those that a wide table's screening left out of the models."""
    stage, weights = case.cohort.stages[t], scorer.weights[t]
    where = f" of stage {t}" if case.study.staged else ""
    modelled = zip(stage.encoder.columns, scorer.cohort.stages[t].encoder.columns, strict=True)
    return Overlap(
        arms=stage.arms.tolist(),
        overlap=weights.histogram(stage).tolist(),
        propensity_range=weights.extremes(stage),
        n_clipped=int(weights.unsupported.any(dim=1).sum()),
        models=scorer.describe(t),
        adjusted_for=[column.name for column, kept in modelled if kept.features or not column.features],
        balance=balance_of(stage, weights, where) if stage.propensity is None else None,
    )


def _remarks(case: Case, scorer: Scorer, context: Context, table: pd.DataFrame) -> list[str]:
    outcome, first, remarks = case.cohort.outcome, context.stages[0], []
    if isinstance(scorer.exact, Censored):
        remarks.append(f"Means are restricted to the first {number(scorer.horizon)} time units.")
    elif outcome.labels is not None and outcome.kind != "binary":
        remarks.append("Smoothed quantiles and means count the outcome's categories as 0, 1, 2, ...")
    if context.budget is not None:
        remarks.append(
            f"The budget is {context.budget:g} per patient, and the rule spends {number(table['cost'].iloc[0])}. "
            "It is judged against the arms within the budget, and a lottery that costs as much as it does."
        )
    for stage in case.cohort.stages:
        for arm, names in enumerate(stage.contraindications):
            if names:
                remarks.append(
                    f"{stage.arms[arm]} is ruled out by {listed(names)} for {int(stage.ruled_out[:, arm].sum()):,} "
                    "patients. In every row but the observed care they get another arm, the one that the rule advises."
                )
    if (floor := getattr(case.fit or case.learner, "floor", None)) is not None:
        remarks.append(
            _floor_note(floor, table.loc[RULE], outcome, case.options.tau, bool(case.options.greater_is_better))
        )
    if outcome.seen is not None:
        sizes = np.sum(first.overlap[0], axis=1)
        remarks.append(missing_note(first.arms, (sizes - case.cohort.seen_per_arm(0)).tolist(), sizes.tolist()))
    return remarks


def _floor_note(floor: Any, rule: pd.Series, outcome: Outcome, tau: float, greater: bool) -> str:
    def position(value: Any) -> float:
        return (1 if greater else -1) * (value if outcome.labels is None else outcome.labels.index(value))

    ends = [outcome.ordinary(rule[end]) for end in ("low", "high")]
    holding = sum(position(end) >= position(floor) for end in ends)
    finding = ("is broken", "may or may not hold", "holds")[holding]
    return (
        f"The {'floor' if greater else 'ceiling'} of {number(floor)} {finding} on these patients: the {tau:g}-quantile "
        f"is {number(outcome.ordinary(rule['value']))} ({number(ends[0])} to {number(ends[1])})."
    )


def _settings(case: Case, refitting: dict[str, Any]) -> dict[str, str]:
    """In words. A user's own model is given by its class, since its text could hold anything."""

    def shown(value: Any) -> str:
        return repr(value) if isinstance(value, str | int | float | dict | list | tuple) else type(value).__name__

    def arguments(values: dict[str, Any]) -> str:
        return ", ".join(f"{name}={shown(value)}" for name, value in values.items() if value is not None)

    by, learner = case.options.by, case.learner
    options = {**vars(case.options), "by": None if by is None else by.name, "outcome": case.cohort.outcome.kind}
    given = [
        name
        for name, value in case.study.arguments().items()
        if any(v is not None for v in (value if case.study.staged and isinstance(value, list) else [value]))
    ]
    model = "recommendations given as an array"
    if learner is not None:
        settings = {**learner.get_params(deep=False), "trainer_options": None, "progress": None}
        model = f"{type(learner).__name__}({arguments(settings)})"
    return {
        "model": model,
        "evaluation": f"{'cross_evaluate' if refitting else 'evaluate'}({arguments({**options, **refitting})})",
        "inputs": ", ".join(given),
    }
