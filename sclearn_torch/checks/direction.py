"""Whether the rule seeks an outcome that patients would rather avoid. Only the outcome's name and labels can tell."""

from __future__ import annotations

import re
from typing import Any

from sclearn_torch.checks.inputs import Inputs
from sclearn_torch.data.direction import is_stated
from sclearn_torch.data.inputs import listed, name_of_column
from sclearn_torch.runtime.findings import Findings, note, serious
from sclearn_torch.runtime.messages import Message, Remedy, Setting

_MAXIMISED = "adverse outcome may be maximised"
# Whole words, in lower case. Trial databases put a letter or two before "dead", as in DDEAD and CVDEATH.
_ADVERSE = re.compile(
    r"[a-z]{0,2}(dead|deaths?)|died|dies|dth[a-z]{0,2}|mort|deceased|expired|fatal\w*|mortal\w*|relaps\w*|recur\w*"
    r"|re(ad)?m(it|ission)\w*(?<!remission)|readm\w*|(re)?hospitali[sz]\w*|fail\w*|toxic\w*|adverse|s?aes?|mace|stroke"
    r"|\w*infect(ed|ions?)|sepsis|bleed\w*|ha?emorrhage|complications?|seizures?|exacerbations?|fractures?|falls?"
    r"|progress(ion|ed)|infarct\w*|mi|vte|dvt|delirium|pancreatitis|nausea|vomiting|preterm|stillbirth|(re)?arrest\w*"
    r"|pain|severity|depression|anxiety|disability|costs?|los|worse\w*|severe"
)
# Words that turn the meaning round, as in "pain relief", "relapse-free" and "days to death".
_REVERSING = re.compile(
    r"no|non|not|without|free|to|until|before|time|surv\w*|alive|relief|reduction|decrease|improve\w*|avoided|averted"
    r"|sav(ed|ings?)|volume|threshold|tolerance|age|qol"
)
_UNIT_OF_TIME = re.compile(r"(day|week|month|year)s")
_DEATH = re.compile(r"death|dth|relapse|recurrence|progression|failure")
_GOOD_EVENT = re.compile(r"recover\w*|discharged?|heal(ed|ing)|cured?|resol(ved|ution)|extubat\w*|clearance|engraft\w*")
_YES = ("yes", "y", "true", "checked", "present")
_NO = ("no", "n", "false", "unchecked", "absent", "none")


def _words(name: Any) -> list[str]:
    """Those of "diedBy30d" are died, by and d."""
    return [word.casefold() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", str(name))]


def _is_adverse(name: Any) -> bool:
    words = _words(name)
    is_time_to_it = any(map(_UNIT_OF_TIME.fullmatch, words)) and any(map(_DEATH.fullmatch, words))
    is_time_to_it &= not re.search(r"\d", str(name))  # Unlike "death in 30 days".
    return any(map(_ADVERSE.fullmatch, words)) and not any(map(_REVERSING.fullmatch, words)) and not is_time_to_it


def _remedy(condition: str) -> Message:
    return Message(f" If {condition}, set ", Remedy.LOWER_IS_BETTER, "; if not, set ", Remedy.HIGHER_IS_BETTER, ".")


def adverse_outcome_is_maximised(inputs: Inputs) -> Findings:
    outcome = inputs.cohort.outcome
    setting = inputs.settings["greater_is_better"]
    if outcome.causes is not None or (setting and is_stated(setting)):
        return
    labels = outcome.labels or [label for _, label in inputs.study.source.value_labels or []]
    lowest, highest = (str(each).strip().casefold() for each in (labels or [""])[:1] + (labels or [""])[-1:])
    order = f" runs from {listed(labels[:1])} to {listed(labels[-1:])}, so the rule seeks "
    if not setting:
        # Files often code yes as 1 and no as 2, so a lower value need not mean fewer deaths.
        is_yes = lowest in _YES and highest in _NO
        if is_yes or (_is_adverse(lowest) and not _is_adverse(highest)):
            yield (note if is_yes and not _is_adverse(outcome.name) else serious)(
                "adverse outcome may be sought",
                Setting("y"),
                f"{order}{listed(labels[:1])}. If that is the bad outcome, set ",
                Remedy.HIGHER_IS_BETTER,
                " instead.",
                column=outcome.name,
            )
    elif (_is_adverse(highest) and not _is_adverse(lowest)) or (highest in _YES and _is_adverse(outcome.name)):
        sought = f"{order}{listed(labels[-1:])}."
        yield serious(_MAXIMISED, Setting("y"), sought, _remedy("that is the bad outcome"), column=outcome.name)
    elif _is_adverse(outcome.name) and not _is_adverse(lowest) and highest not in _NO:
        sought = f" is maximised, since no direction was given, but {outcome.name!r} sounds like a bad outcome."
        yield serious(_MAXIMISED, Setting("y"), sought, _remedy("higher values are worse"), column=outcome.name)


def time_to_a_good_event_is_maximised(inputs: Inputs) -> Findings:
    outcome = inputs.cohort.outcome
    causes = outcome.causes
    if causes is None or is_stated(inputs.settings["greater_is_better"]):
        return

    def is_good(name: Any) -> bool:
        return any(map(_GOOD_EVENT.fullmatch, _words(name))) and not any(map(_ADVERSE.fullmatch, _words(name)))

    events = [causes.labels[status - 1] for status in causes.of_interest]
    if not all(isinstance(event, str) and event.casefold() not in _YES for event in events):
        events = [name_of_column(inputs.study.event)]
    if all(map(is_good, events)) or (is_good(outcome.name) and "to" in _words(outcome.name)):
        named = listed(events if all(map(is_good, events)) else [outcome.name])
        yield serious(
            "a good event may be delayed",
            Setting("y"),
            f" is maximised, since no direction was given, so the rule delays the event. But {named} sounds good.",
            _remedy("sooner is better"),
            column=outcome.name,
        )
