"""``save`` and ``load``.

Every field of the format is named here, so that renaming something inside the library cannot change the file.
"""

from __future__ import annotations

import os
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from sclearn_torch.data.columns import Column
from sclearn_torch.data.encoder import Encoder
from sclearn_torch.data.outcomes import Support
from sclearn_torch.data.tails import Transform
from sclearn_torch.estimators.base import Learner
from sclearn_torch.estimators.dynamic import DynamicSCLearner
from sclearn_torch.estimators.fitted import Fit, Rule
from sclearn_torch.estimators.qiq import QIQLearner
from sclearn_torch.estimators.scl import SCLearner
from sclearn_torch.estimators.value_search import ValueSearchLearner
from sclearn_torch.persistence import container, decisions

_ESTIMATORS = {cls.__name__: cls for cls in (SCLearner, DynamicSCLearner, QIQLearner, ValueSearchLearner)}
_FIT = ("tau", "greater_is_better", "quantile", "ordinary_quantile", "outcome", "n_rows", "history", "warnings")
_RULE = ("arms", "kind", "shares", "importance", "models", "overlap", "propensity_range", "n_clipped")
_COLUMN = ("name", "levels", "n_missing", "features")


def save(model: Learner, path: str | os.PathLike[str]) -> None:
    fit = model._result
    estimator = next(name for name, cls in _ESTIMATORS.items() if isinstance(model, cls))
    stages, tensors = [], {}
    for t, rule in enumerate(fit.rules):
        description, own = decisions.describe(rule.decision)
        tensors.update({f"{t}.{name}": tensor for name, tensor in own.items()})
        columns = [
            {
                **_fields(column, _COLUMN),
                "taming": column.transform and _fields(column.transform, ("kind", "first", "second")),
            }
            for column in rule.encoder.columns
        ]
        stages.append(
            {**_fields(rule, _RULE), "named": rule.encoder.named, "columns": columns, "decision": description}
        )
    known = _ESTIMATORS[estimator]().get_params()
    document = {
        "estimator": estimator,
        "settings": {name: _setting(name, getattr(model, name, default)) for name, default in known.items()},
        **_fields(fit, _FIT),
        "support": fit.support and _fields(fit.support, ("values", "step")),
        "fingerprint": fit.fingerprint,
        "stages": stages,
    }
    container.write(Path(path), document, tensors)


def load(path: str | os.PathLike[str], *, module: nn.Module | None = None) -> Any:
    """Open a rule written by ``save``, as the fitted estimator. No code in the file is run.

    Parameters
    ----------
    module : torch module, optional
        Only for a rule whose ``kernel`` was a module of your own: one with the same layers, to take the weights.
    """
    document, tensors = container.read(Path(path))
    model = _ESTIMATORS[document["estimator"]](**document["settings"])
    if module is not None and hasattr(model, "kernel"):
        model.set_params(kernel=module)
    if getattr(model, "search_range", None) is not None:
        model.set_params(search_range=tuple(document["settings"]["search_range"]))
    model._fit = Fit(
        rules=[_rule(stage, f"{t}.", tensors, module) for t, stage in enumerate(document["stages"])],
        support=document["support"] and Support(**document["support"]),
        fingerprint=document["fingerprint"],
        **{name: document[name] for name in _FIT},
    )
    return model


def _rule(stage: dict[str, Any], prefix: str, tensors: dict[str, Tensor], module: nn.Module | None) -> Rule:
    own = {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}
    columns = [_column(**entry) for entry in stage["columns"]]
    fields = {name: stage[name] for name in _RULE}
    fields["arms"] = [tuple(arm) if isinstance(arm, list) else arm for arm in stage["arms"]]
    return Rule(Encoder(columns, stage["named"]), decision=decisions.rebuild(stage["decision"], own, module), **fields)


def _column(name: str, levels: list[str] | None, n_missing: int, features: list[Any], transform: Any) -> Column:
    return Column(
        name, levels, n_missing, [tuple(feature) for feature in features], transform and Transform(**transform)
    )


def _fields(source: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def _setting(name: str, value: Any) -> Any:
    """A setting as JSON. A model of the user's becomes a note, which a refit refuses instead of ignoring."""
    if value is None or isinstance(value, str | Real):
        return value
    if isinstance(value, torch.device):
        return str(value)
    if name in ("trainer_options", "random_state"):
        return None
    if name == "kernel" or name.endswith("_model"):
        return f"your own {type(value).__name__}, which is not saved"
    return [float(item) for item in value] if isinstance(value, Iterable) else value
