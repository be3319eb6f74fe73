"""Checks on the arms, their known propensities, their costs and their dates."""

from __future__ import annotations

import numpy as np
import torch

from sclearn_torch.checks.study.inputs import Inputs
from sclearn_torch.data.cohort import Stage
from sclearn_torch.data.treatment.arms import MAX_ARMS
from sclearn_torch.data.treatment.decision_times import times_in
from sclearn_torch.data.validation import as_series, listed, name_of_column, plain
from sclearn_torch.runtime.findings import Findings, by_share, finding, serious, stop
from sclearn_torch.runtime.messages import ColumnName, Remedy, Setting

COSTS_FOLLOW_THE_ARM = "costs may be what was spent"
# The critical value of the chi-square statistic, which chance exceeds about once in 100,000 tests.
_CONTRADICTION = 20
# A cost column is suspected of depending on the arm received if some cut separates this share of the arm's recipients
# from this share of the other patients.
_NEARLY_ALL = 0.9
_LEAST_ROWS = 10
# A cost column is taken to hold what was actually spent if its share of zeros is larger by at least this much among the
# other patients than among the recipients.
_MOSTLY = 0.5


def arm_spellings(inputs: Inputs) -> Findings:
    for t, stage in enumerate(inputs.cohort.stages):
        labels = stage.arms.tolist()
        if len({label.strip().casefold() if isinstance(label, str) else label for label in labels}) < len(labels):
            yield serious(
                "spellings of an arm",
                Setting(inputs.study.name("treatment", t)),
                f" has arms that differ only in case or spaces ({listed(labels, MAX_ARMS)}). They are kept apart, so "
                "spell them alike if they are the same.",
                column=name_of_column(inputs.study.treatments[t]),
            )


def propensity_contradicts_the_arms(inputs: Inputs) -> Findings:
    """Report a known propensity that disagrees with the arms received, as when it was given for the wrong arm.

    The test assumes that patients were assigned individually, so it is skipped if there are groups.
    """
    for t, stage in enumerate(inputs.cohort.stages if inputs.study.groups is None else []):
        if (arm := _contradicted_arm(stage)) is None:
            continue
        labels = stage.arms.tolist()
        of_two_arms = f" A number or a column must be the chance of {plain(labels[-1])!r} for every row."
        meaning = of_two_arms if len(labels) == 2 else ""
        yield serious(
            "propensity contradicts the arms",
            Setting(inputs.study.name("propensity", t)),
            f" disagrees with who received arm {labels[arm]!r}. Check its values.{meaning} To name the arms, ",
            Remedy.NAME_ARMS,
            ".",
        )


def _contradicted_arm(stage: Stage) -> int | None:
    if stage.propensity is None:
        return None
    weight = stage.rows.weight
    for arm, (received, chance) in enumerate(zip(stage.received.T, stage.propensity.T, strict=True)):
        residual = weight * (received.double() - chance)
        variance = weight**2 * chance * (1 - chance)
        # Score tests of the overall share, and of the slope (which catches "chance of the arm received").
        for direction in (torch.ones_like(chance), chance - chance.mean()):
            score, spread = stage.rows.group.add(float(residual @ direction), float(variance @ direction**2))
            if score**2 > _CONTRADICTION * spread + 1e-9:
                return arm
    return None


def costs_are_what_was_spent(inputs: Inputs) -> Findings:
    """Report a cost column that seems to hold what was actually spent, and not what the arm would cost.

    What an arm would cost is known before treatment, so it should not reveal who received that arm.
    """
    stage = inputs.cohort.stages[0]
    if stage.costs is None:
        return
    remedy = " Give every patient the cost that this arm would have had, or one amount for the arm."
    for arm, name in enumerate(stage.costs.stated):
        if not isinstance(name, str):
            continue
        amounts = stage.costs.amounts[:, arm]
        of_recipients = np.sort(amounts[stage.received[:, arm]].cpu().numpy())
        of_others = np.sort(amounts[~stage.received[:, arm] & ~stage.ruled_out[:, arm]].cpu().numpy())
        n_recipients, n_others = inputs.group.add(len(of_recipients), len(of_others))
        if min(n_recipients, n_others) < _LEAST_ROWS:
            continue
        levels = np.array([1 - _NEARLY_ALL, _NEARLY_ALL])
        low, high = inputs.group.quantiles(of_recipients, levels)
        others_low, others_high = inputs.group.quantiles(of_others, levels)
        free_recipients, free_others = inputs.group.add(int((of_recipients == 0).sum()), int((of_others == 0).sum()))
        label = listed([stage.arms[arm]])
        if free_others / n_others - free_recipients / n_recipients >= _MOSTLY:
            problem = (
                f" is zero far more often for those who did not get {label}, so it holds what was spent, and a rule "
                "would "
            )
            yield stop("costs are what was spent", ColumnName(name), problem, "treat them for free.", remedy)
        elif others_high < low or high < others_low:
            problem = f" hardly overlaps between those who got {label} and the others, so it may hold what was spent."
            yield serious(COSTS_FOLLOW_THE_ARM, ColumnName(name), problem, remedy)


def treated_after_follow_up(inputs: Inputs) -> Findings:
    """Report treatments that are dated after the end of the patient's follow-up.

    They suggest that y is counted from a later decision, or is in other units than the decision times.
    """
    cohort = inputs.cohort
    y = cohort.outcome.y.cpu().numpy()
    for t, stage in enumerate(cohort.stages):
        if t == 0 or stage.start is None:
            continue
        name = inputs.study.name("treatment", t)
        eligible = np.flatnonzero(inputs.study.is_eligible(t, len(y)))
        is_treated = as_series(inputs.study.treatments[t], name, len(y)).notna().to_numpy()[eligible]
        is_late = is_treated & (times_in(inputs.frames[t].iloc[eligible], stage.decision_time) > y[eligible])
        n_late, n_treated, n_eligible = inputs.group.add(int(is_late.sum()), int(is_treated.sum()), len(eligible))
        is_dated = isinstance(stage.decision_time, str)
        # With a fixed time and an arm for everyone, the arms were assigned at the outset.
        if n_late and (is_dated or n_treated < n_eligible):
            yield finding(
                by_share(n_late, n_treated),
                "treatment after the end of follow-up",
                f"{n_late:,} patients have a {name} that ",
                Setting("decision_times"),
                " dates after the end of their follow-up, so they are read as never having faced that decision. Count "
                "y from the first decision, in the same units. If these treatments were only planned, leave them "
                "missing.",
                column=stage.decision_time if is_dated else None,
                rows=n_late,
            )
