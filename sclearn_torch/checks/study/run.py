"""The checks that every fit and every evaluation makes of its data. A new check is one more entry here."""

from __future__ import annotations

from collections.abc import Callable

from sclearn_torch.checks.settings import idle_models, weights_may_be_counts
from sclearn_torch.checks.study import covariates, direction, histories, layout, leaks, repeats, statuses, treatment
from sclearn_torch.checks.study.inputs import CheckedSettings, Inputs
from sclearn_torch.data.cohort import Cohort
from sclearn_torch.data.study import Study
from sclearn_torch.runtime.findings import Findings
from sclearn_torch.runtime.parallel.group import Group
from sclearn_torch.runtime.recording import record

_CHECKS: list[Callable[[Inputs], Findings]] = [
    direction.adverse_outcome_is_maximised,
    direction.time_to_a_good_event_is_maximised,
    layout.outcomes_are_dates_as_numbers,
    layout.most_outcomes_are_missing,
    statuses.spellings,
    statuses.named_statuses_are_absent,
    statuses.censoring_is_counted_as_an_event,
    repeats.patients_have_several_rows,
    repeats.few_groups,
    treatment.arm_spellings,
    treatment.propensity_contradicts_the_arms,
    treatment.costs_are_what_was_spent,
    treatment.treated_after_follow_up,
    histories.earlier_treatments_are_absent,
    leaks.columns_are_no_covariates,
    covariates.doubtful_columns,
    weights_may_be_counts,
    idle_models,
]


def read_and_check(study: Study, read: Callable[[Study], Cohort], settings: CheckedSettings, group: Group) -> Cohort:
    """Turn the study into a cohort with ``read``, and record what the checks find."""
    study = study.with_weight()[0]
    # These checks run before the data are read, because the error from reading such data would suggest a wrong remedy.
    record(
        layout.outcomes_are_dates(study, group),
        layout.times_depend_on_the_status(study, settings.censored, group),
    )
    cohort = read(study)
    inputs = Inputs(study, cohort, settings)
    record(*(check(inputs) for check in _CHECKS))
    return cohort
