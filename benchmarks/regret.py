"""One fit on a simulated design, and how far its rule falls short of the best."""

from __future__ import annotations

from typing import Any

from benchmarks.designs import DESIGNS, optimum
from benchmarks.harness import METHODS, Cell, seed_of


def fit(method: str, design: str, n: int, tau: float, replication: int, /, **settings: Any) -> Any:
    cohort = DESIGNS[design].sample(n, seed_of(design, n, replication))
    model = METHODS[method](tau, random_state=replication, **settings)
    return model.fit(cohort.X, cohort.y, treatment=cohort.treatment, event=cohort.event)


def regret_of(model: Any, design: str, tau: float) -> float:
    return optimum(design, tau) - DESIGNS[design].value(model, tau)


def trial(method: str, design: str, n: int, tau: float, replication: int, **settings: Any) -> Cell:
    return {"regret": regret_of(fit(method, design, n, tau, replication, **settings), design, tau)}
