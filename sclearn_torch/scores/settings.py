"""The user's settings for the nuisance models."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from torch import nn

from sclearn_torch.data.events import refuse_without_event
from sclearn_torch.data.inputs import check_choice
from sclearn_torch.nuisance.choice import FORMS, TIME_FORMS
from sclearn_torch.runtime.messages import InputError, Remedy, Setting
from sclearn_torch.scores.outcomes import SMOOTHINGS
from sclearn_torch.support.experience import GapShapes


@dataclass(frozen=True)
class Models:
    """The estimator's settings for nuisance models, already checked."""

    outcome: Any = "auto"
    propensity: Any = "auto"
    censoring: Any = "auto"
    smoothing: str = "linear"
    min_propensity: float = 0.01
    response: Any = "auto"
    # The gaps in support that the rule can carry; None to look for none.
    gaps: GapShapes | None = None
    # The time to which a mean is restricted; None for the end of follow-up.
    horizon: float | None = None


def read_models(
    settings: Mapping[str, Any], survival: bool, default: str = "auto", gaps: GapShapes | None = None
) -> Models:
    """Check the nuisance settings; ``default`` stands for a model that is None or absent."""
    chosen = {}
    for name in ("outcome", "propensity", "censoring", "response"):
        value = settings.get(f"{name}_model")
        if name == "censoring" and value is not None and not survival:
            raise InputError(
                Setting("censoring_model"),
                " applies only to a censored outcome. Pass ",
                Remedy.NAME_EVENT,
                ", or leave it out.",
            )
        if name == "response" and value is not None and settings.get("missing_outcome") != "model":
            raise InputError(
                Setting("response_model"),
                " applies only with ",
                Setting("missing_outcome", "model"),
                ". Set that, or leave it out.",
            )
        chosen[name] = value = default if value is None else value
        method = {
            "propensity": "predict_proba",
            "response": "predict_proba",
            "outcome": None if survival else "predict",
        }.get(name)
        if not isinstance(value, nn.Module) and not (method and hasattr(value, method)):
            own = "a torch module" + (f" or a scikit-learn model with {method}" if method else "")
            check_choice(
                f"{name}_model",
                value,
                TIME_FORMS if survival and name in ("outcome", "censoring") else FORMS,
                unless=own,
            )
    smoothing = settings.get("smoothing") or "linear"
    floor = settings.get("min_propensity", Models.min_propensity)
    check_choice("smoothing", smoothing, SMOOTHINGS)
    if not isinstance(floor, Real) or not 0 < float(floor) < 0.5:
        raise InputError(Setting("min_propensity"), f" must lie strictly between 0 and 0.5, not {floor!r}.")
    horizon = _horizon(settings.get("horizon"), survival)
    return Models(**chosen, smoothing=smoothing, min_propensity=float(floor), gaps=gaps, horizon=horizon)


def _horizon(value: Any, survival: bool) -> float | None:
    if not survival:
        refuse_without_event(horizon=value)
    if value is not None and (isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0):
        raise InputError(Setting("horizon"), f" must be a positive time, in the units of y, not {value!r}.")
    return None if value is None else float(value)
