"""Working inside scikit-learn's searches, which know nothing of treatments unless metadata routing is on."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from sclearn_torch.data.inputs import n_rows_of

# With metadata routing on, scikit-learn passes these to each fold without being asked.
ROUTED = {"treatment": True, "propensity": True, "event": True, "sample_weight": True, "groups": True}
_NEEDS_TREATMENT = (
    "score needs treatment. Inside GridSearchCV or cross_val_score, first call "
    "sklearn.set_config(enable_metadata_routing=True), so that it reaches each fold."
)


def without_treatment() -> Any:
    """Refuse to score. A search turns any error into NaN and picks its first candidate, but stops at a non-number."""
    callers = {frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())}
    if any(name.startswith("sklearn.model_selection") for name in callers):
        return _Refusal()
    raise ValueError(_NEEDS_TREATMENT)


class _Refusal:
    def __repr__(self) -> str:
        return f"none, because {_NEEDS_TREATMENT}"


class _ByArm(Mapping[Any, Any]):
    """A dict of per-row propensities with a shape, which makes scikit-learn cut it into folds like an array."""

    def __init__(self, chances: Mapping[Any, Any]) -> None:
        self._chances = dict(zip(chances, np.broadcast_arrays(*map(np.asarray, chances.values())), strict=True))
        self.shape = next(iter(self._chances.values())).shape

    def __getitem__(self, key: Any) -> Any:
        rows = key[0] if isinstance(key, tuple) and key[-1] is Ellipsis else key
        if isinstance(rows, np.ndarray):
            return _ByArm({arm: values[rows] for arm, values in self._chances.items()})
        return self._chances[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._chances)

    def __len__(self) -> int:
        return len(self._chances)


class CuttingRequest(MetadataRequest):
    """Hands on a dict of per-row propensities in a form that can be cut. There is no public hook for this."""

    @classmethod
    def like(cls, request: MetadataRequest) -> CuttingRequest:
        copy: Any = cls.__new__(cls)
        vars(copy).update(vars(request))
        return copy

    def __sklearn_clone__(self) -> CuttingRequest:
        return self.like(self)

    def _route_params(self, **arguments: Any) -> Any:
        routed = super()._route_params(**arguments)
        chances = routed.get("propensity")
        if isinstance(chances, dict) and any(map(n_rows_of, chances.values())):
            routed["propensity"] = _ByArm(chances)
        return routed
