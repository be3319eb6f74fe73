"""The simulation designs of Xia, Zhang and Kong. Covariates beyond the first two are noise."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit

from sclearn_torch.datasets.design import Array, Design


def _confounded(x: Array) -> Array:
    return expit(-0.5 - 0.5 * (x[:, 0] + x[:, 1]))


def _randomised(x: Array) -> Array:
    return np.full(len(x), 0.5)


def _case_1(x: Array, a: Array) -> Any:
    x1, x2 = x.T[:2]
    return stats.norm(2 - 2 * x1 + 2 * x2 + a * (x1 + x2), 2 * a + 1)


def _case_2(x: Array, a: Array) -> Any:
    x1, x2 = x.T[:2]
    return stats.norm(2 - 0.5 * x1 + 0.5 * x2**2 + a * (x1 + x2), np.exp(-2 - 0.5 * (x1 + x2) + a * (2 + x1 + x2)))


def _case_3(x: Array, a: Array) -> Any:
    x1, x2 = x.T[:2]
    return stats.nbinom(2 * a + 1, expit(-2.5 - 0.5 * x1 + 0.25 * x2**2 + a * (1 + x1 + x2**2)))


def paper_case(case: int, n_covariates: int = 2) -> Design:
    """Case 1 (continuous, linear best rule), 2 (continuous, nonlinear) or 3 (counts, nonlinear)."""
    if case not in (1, 2, 3):
        raise ValueError(f"case must be 1, 2 or 3, not {case!r}.")
    if n_covariates < 2:
        raise ValueError(f"n_covariates must be at least 2, not {n_covariates!r}.")
    return Design((_case_1, _case_2, _case_3)[case - 1], _confounded, n_covariates, discrete=case == 3)


def binary_design() -> Design:
    """A randomised trial with a binary outcome, on which unsmoothed value search is inconsistent."""

    def law(x: Array, a: Array) -> Any:
        x1, x2 = x.T
        return stats.bernoulli(expit(-0.5 + 0.5 * x1 + 0.5 * x2 + a * (1.5 + 1.5 * x1 - 1.5 * x2)))

    return Design(law, _randomised, discrete=True)


def survival_design(censoring: str = "light") -> Design:
    """A randomised trial with log-normal times; "light" censors 22% of them and "heavy" 39%."""
    if censoring not in ("light", "heavy"):
        raise ValueError(f"censoring must be 'light' or 'heavy', not {censoring!r}.")

    def law(x: Array, a: Array) -> Any:
        x1, x2 = x.T
        return stats.lognorm((a + 1) / 4, scale=np.exp((1.25 - x1 - 0.5 * x2 + a * (x1 + x2)) / 4))

    def end(x: Array, a: Array) -> Any:
        level = 3.5 if censoring == "light" else 2.0
        return stats.lognorm(1 / 4, scale=np.exp(level / 4 + a * (x[:, 0] + 0.625 * x[:, 1])))

    return Design(law, _randomised, censoring=end)
