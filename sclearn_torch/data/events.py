"""How each patient's follow-up ended: it was censored, or there was an event of one cause or another."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from sclearn_torch.data.inputs import listed, plain, require_complete
from sclearn_torch.runtime.display import exact
from sclearn_torch.runtime.group import Group
from sclearn_torch.runtime.messages import InputError, Remedy, Setting
from sclearn_torch.runtime.reporting import warn

_MIN_EVENTS = 5
# A column with more values than this is no status.
_MOST_VALUES = 30
_FLAGS = {"0", "1"}
# A code that is kept as it was written, such as 250.10. Another way of writing 0 is none: it might mean censored.
_CODE = re.compile(r"(?=.*[1-9])[\d.]+")
# CDISC's CNSR and its like. A bare "cens" is left out: in R's data sets it usually marks the event.
_CENSORING_FLAG = re.compile(r"(?i)cnsr|(?<!un)(?<!not.)censor")


@dataclass(frozen=True)
class Coding:
    """The user's settings: the values of ``event`` that mean ``censored``, and those of the ``cause`` of interest."""

    censored: Any = None
    cause: Any = None


@dataclass(frozen=True)
class Causes:
    """``status`` is 0 for a censored time, and else one more than the position of the cause among the ``labels``.

    ``of_interest`` lists the statuses that are the outcome. Any other event competes with them.
    """

    status: Tensor
    labels: list[Any]
    of_interest: list[int]

    @property
    def competing(self) -> list[int]:
        return [status for status in range(1, len(self.labels) + 1) if status not in self.of_interest]

    def among(self, statuses: list[int]) -> Tensor:
        return torch.isin(self.status, self.status.new_tensor(statuses))

    def names(self, statuses: list[int]) -> list[str]:
        return [name_of(self.labels[status - 1]) for status in statuses]


def name_of(label: Any) -> str:
    """A code alone would not read as a name."""
    return label if isinstance(label, str) else f"cause {exact(label)}"


def as_list(values: Any) -> list[Any]:
    return [
        plain(each) for each in (values if isinstance(values, Iterable) and not isinstance(values, str) else [values])
    ]


def key_of(value: Any) -> str:
    """Under which True, 1, 1.0 and "1" are one value."""
    return exact(int(value) if isinstance(value, bool | np.bool_) else value).strip()


def are_flags(values: Iterable[Any]) -> bool:
    return {key_of(value) for value in values} <= _FLAGS


def read_causes(event: pd.Series, coding: Coding, group: Group, device: torch.device) -> Causes:
    require_complete(event, "event")
    codes, own = pd.factorize(event)
    everyones = [plain(value) for part in group.gather(list(own[: _MOST_VALUES + 1])) for value in part]
    values = {key_of(value): _as_label(value) for value in everyones}
    if len(values) > _MOST_VALUES:
        raise InputError(
            Setting("event"),
            f" has over {_MOST_VALUES} different values, such as {listed(values.values())}. It must say how follow-up "
            "ended: 1 for an event and 0 for a censored time, or the cause.",
        )
    censored = _censored(values, coding.censored)
    causes = sorted((key for key in values if key not in censored), key=lambda key: _order(values[key]))
    statuses = np.array([0 if key in censored else causes.index(key) + 1 for key in map(key_of, own)], dtype=np.int64)
    wanted = causes if coding.cause is None else [key_of(value) for value in as_list(coding.cause)]
    of_interest = [causes.index(key) + 1 for key in dict.fromkeys(wanted) if key in causes]
    labels = [values[key] for key in causes]
    _warn_of_doubtful_causes(event.name, list(values), causes)
    if coding.cause is not None:
        _check_cause(coding.cause, wanted, causes, labels)
    found = Causes(torch.from_numpy(statuses[codes]).to(device), labels, sorted(of_interest))
    (n_events,) = group.add(int(found.among(found.of_interest).sum()))
    if n_events < _MIN_EVENTS:
        remedy = "Check that 1 means an event." if coding == Coding() else "Check which values were named."
        raise InputError(
            Setting("event"), f" marks {n_events:.0f} events and at least {_MIN_EVENTS} are needed. {remedy}"
        )
    return found


def _as_label(value: Any) -> Any:
    """A whole number as such, however it was written."""
    key = key_of(value)
    return int(key) if re.fullmatch(r"-?(0|[1-9]\d*)", key) else value if isinstance(value, Real) else key


def _order(label: Any) -> tuple[bool, Any]:
    return isinstance(label, str), label


def _censored(values: dict[str, Any], setting: Any) -> set[str]:
    """The keys that mean censored. Words are never guessed, and neither are two codes without a 0."""
    named = ["0"] if setting is None else [key_of(value) for value in as_list(setting)]
    held = listed(sorted(values.values(), key=_order), most=12)
    absent = [key for key in named if key not in values]
    if named != ["0"]:
        if absent:
            problem = [Setting("censored"), f" names {listed(absent)}, but ", Setting("event"), f" holds {held}."]
            if len(absent) == len(named):
                raise InputError(*problem, " Name its values, or an empty list if no time is censored.")  # type: ignore[arg-type]
            warn(*problem, " Check the spelling: any other value is an event.")  # type: ignore[arg-type]
        return set(named)
    texts = [value for value in values.values() if isinstance(value, str)]
    has_words = not all(map(_CODE.fullmatch, texts))
    lacks_zero = absent and (texts or (len(values) <= 2 and not are_flags(values)))
    if lacks_zero or (has_words and setting is None):
        raise InputError(
            Setting("event"),
            f" must be 1 or True where the event was seen and 0 or False otherwise, not {held}. Or say which values "
            "mean censored, with ",
            Setting("censored"),
            ".",
        )
    if absent and not are_flags(values):
        warn(
            Setting("event"),
            f" holds {held} and no 0, so no time is censored. If some are, set ",
            Setting("censored"),
            ".",
        )
    return {"0"}


def _warn_of_doubtful_causes(name: Any, keys: list[str], causes: list[str]) -> None:
    letters = [re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", key).casefold()) for key in keys]
    twins = [key for key, own in zip(keys, letters, strict=True) if letters.count(own) > 1 and not own.isdigit()]
    if twins:
        warn(
            Setting("event"),
            f" has values that differ only in case or punctuation ({listed(sorted(twins))}). They are kept apart, so "
            "spell them alike if they mean the same.",
        )
    if isinstance(name, str) and _CENSORING_FLAG.search(name) and "0" in causes and len(causes) > 1:
        warn(
            Setting("event"),
            f" counts {listed(causes)} as events, but in a column called {name!r} every code but 0 is usually a reason "
            "for censoring. If so, list them all in ",
            Setting("censored"),
            ".",
        )


def _check_cause(setting: Any, wanted: list[str], causes: list[str], labels: list[Any]) -> None:
    absent = [key for key in wanted if key not in causes]
    problem = f" names {listed(absent or [setting])}, but the events are {listed(labels, most=12)}."
    if len(absent) == len(wanted):
        raise InputError(Setting("cause"), problem, " Name one or more of them.")
    if absent:
        warn(Setting("cause"), problem, " Check the spelling: any other event competes.")


def check_times(y: NDArray[np.float64], kind: str) -> None:
    if kind not in ("auto", "continuous", "survival"):
        raise InputError(
            Setting("event"),
            " cannot be combined with ",
            Setting("outcome", kind),
            ". Leave outcome at 'auto' for survival times.",
        )
    if (y < 0).any():
        raise InputError(
            Setting("y"),
            f" must be a time when event is given, but is negative in {(y < 0).sum()} rows. Correct these.",
        )


def refuse_without_event(**settings: Any) -> None:
    for name, value in settings.items():
        if value is not None:
            raise InputError(
                Setting(name), " applies only to times to an event. Pass ", Remedy.NAME_EVENT, ", or leave it out."
            )


def warn_if_reversed(event: Any) -> None:
    name = getattr(event, "name", None)
    if isinstance(name, str) and _CENSORING_FLAG.search(name):
        warn(
            Setting("event"),
            f" is read as 1 where the event was seen, but a column called {name!r} usually has 1 where the time is "
            "censored. If so, ",
            Remedy.REVERSE_EVENT,
            ".",
        )
