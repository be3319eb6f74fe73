"""What evaluations, plots and files need to know of an estimator."""

from __future__ import annotations

from typing import Any, ClassVar

import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from sclearn_torch.data.study import Study
from sclearn_torch.rules.fitted import Fit
from sclearn_torch.runtime.devices import resolve_device


class RuleHolder(BaseEstimator):
    """Holds one ``Fit`` once it is fitted. ``_staged`` says that it takes its data as lists by stage.

    ``_seeks_mean`` says that it is to be judged by the mean.
    """

    _staged: ClassVar[bool] = False
    _seeks_mean: ClassVar[bool] = False
    tau: float
    outcome: str
    greater_is_better: bool
    missing_outcome: str = "error"
    device: Any
    random_state: Any
    _fit: Fit

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in vars(self)

    @property
    def _result(self) -> Fit:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._fit

    def _fitted_copies(self, study: Study, changes: list[dict[str, Any]]) -> list[Any]:
        """One fitted copy per change to the objective's settings."""
        raise NotImplementedError

    def _prediction_device(self, n_rows: int) -> torch.device:
        return resolve_device(self.device, n_rows, or_cpu=True)
