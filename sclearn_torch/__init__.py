"""Quantile-optimal treatment rules by successive classification learning.

The public names are imported on first use, so that ``sclearn-torch --help`` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sclearn_torch.estimators.dynamic import DynamicSCLearner
    from sclearn_torch.estimators.qiq import QIQLearner
    from sclearn_torch.estimators.scl import SCLearner
    from sclearn_torch.estimators.value_search import ValueSearchLearner
    from sclearn_torch.evaluation.api import cross_evaluate, evaluate
    from sclearn_torch.persistence.rules import load

__version__ = "0.1.0"
__all__ = [
    "DynamicSCLearner",
    "QIQLearner",
    "SCLearner",
    "ValueSearchLearner",
    "cross_evaluate",
    "evaluate",
    "load",
]

_HOMES = {
    "DynamicSCLearner": "estimators.dynamic",
    "QIQLearner": "estimators.qiq",
    "SCLearner": "estimators.scl",
    "ValueSearchLearner": "estimators.value_search",
    "cross_evaluate": "evaluation.api",
    "evaluate": "evaluation.api",
    "load": "persistence.rules",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in ("datasets", "plots"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "datasets", "plots"]
