"""Does a risk agree with lifelines, however the times were recorded? Censoring is independent of the events."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter

from benchmarks.harness import Cell, grid, seed_of, study
from sclearn_torch import evaluate
from sclearn_torch.datasets.design import Array

TIME = 360.0
_N_TRUTH = 2_000_000


class Recording(NamedTuple):
    """Progression and dropout are seen at visits so many days apart, by arm; deaths to the next ``death_unit`` days.

    A spacing of 0 records a time exactly. ``off_schedule`` is the share of dropouts that are recorded exactly anyway.
    """

    visits: tuple[float, float] = (0, 0)
    death_unit: float = 0
    off_schedule: float = 0
    at_time_zero: float = 0
    end: float = np.inf
    is_weighted: bool = False
    deaths_compete: bool = False

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> Recording:
        spacings = rng.choice([0, 7, 30, 45, 90, 180], 2 if rng.random() < 0.3 else 1)
        choices: list[list[float]] = [[0, 1, 30], [0, 0.4], [0, 0.08], [np.inf, TIME, 720]]
        death_unit, off_schedule, at_time_zero, end = (float(rng.choice(each)) for each in choices)
        is_weighted, deaths_compete = (rng.random(2) < 0.4).tolist()
        return cls(
            (spacings[0], spacings[-1]), death_unit, off_schedule, at_time_zero, end, is_weighted, deaths_compete
        )

    def events(self, risk: Array, arm: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The recorded time, and 1 for progression or 2 for a death that competes with it."""
        progression = _rounded_up(rng.exponential(300 * np.exp(0.4 * risk)), np.take(self.visits, arm))
        progression *= rng.random(len(arm)) >= self.at_time_zero
        death = _rounded_up(rng.exponential(1500, len(arm)), self.death_unit)
        return np.minimum(progression, death), 1 + (self.deaths_compete & (death < progression))

    def trial(self, n: int, rng: np.random.Generator) -> dict[str, Any]:
        """Arm 1 loses far more patients."""
        X = rng.normal(size=(n, 2))
        arm = rng.integers(2, size=n)
        time, cause = self.events(X[:, 0], arm, rng)
        spacing = np.take(self.visits, arm) * (rng.random(n) >= self.off_schedule)
        dropout = _rounded_up(rng.exponential(np.where(arm, 400, 3000)), spacing) * (rng.random(n) >= self.at_time_zero)
        end = np.minimum(dropout, self.end)
        data = {"X": X, "y": np.minimum(time, end), "treatment": arm, "event": cause * (time <= end)}
        return {**data, "sample_weight": rng.uniform(0.4, 2.5, n) if self.is_weighted else None, "propensity": 0.5}


RECORDINGS = {
    "exact times": Recording(),
    "90-day visits, deaths on any day": Recording((90, 90), 1, end=1080),
    "visits that differ by arm": Recording((45, 90), 1, end=1080),
    "whole months": Recording((30, 30), 30),
    "whole weeks": Recording((7, 7), 7),
    "some dropouts off schedule": Recording((90, 90), 0, off_schedule=0.4),
    "times of zero": Recording((30, 30), 1, at_time_zero=0.08),
    "follow-up ends at the threshold": Recording((90, 90), 1, end=TIME),
    "weights": Recording((90, 90), 1, is_weighted=True),
    "competing deaths": Recording((90, 90), 1, deaths_compete=True),
    "competing deaths, whole months": Recording((30, 30), 30, deaths_compete=True),
}


def _rounded_up(time: Array, unit: Any) -> Array:
    return np.where(unit > 0, np.ceil(time / np.maximum(unit, 1)) * unit, time)


def reference(data: dict[str, Any], arm: int) -> float:
    """The Aalen-Johansen risk, from lifelines' Kaplan-Meier tables. Its own estimator would jitter the tied times."""
    rows = data["treatment"] == arm
    weights = None if data["sample_weight"] is None else data["sample_weight"][rows]
    of_any, of_interest = (
        KaplanMeierFitter().fit(data["y"][rows], seen[rows], weights=weights)
        for seen in (data["event"] > 0, data["event"] == 1)
    )
    just_before = of_any.survival_function_.iloc[:, 0].shift(fill_value=1.0)
    return float((just_before * of_interest.event_table.eval("observed / at_risk")).loc[:TIME].sum())


def risks(data: dict[str, Any]) -> pd.DataFrame:
    return evaluate(0, **data, threshold=TIME, cause=1).to_frame()


@cache
def _true_risk(recording: Recording, arm: int) -> float:
    rng = np.random.default_rng(0)
    time, cause = recording.events(rng.normal(size=_N_TRUTH), np.full(_N_TRUTH, arm), rng)
    return float(np.mean((time <= TIME) & (cause == 1)))


def trial(recording: str, n: int, replication: int) -> Cell:
    data = RECORDINGS[recording].trial(n, np.random.default_rng(seed_of("recording", recording, n, replication)))
    row = risks(data).loc["everyone on 1"]
    is_covered = row["risk_low"] <= _true_risk(RECORDINGS[recording], 1) <= row["risk_high"]
    return {"difference": 100 * (row["risk"] - reference(data, 1)), "covered": bool(is_covered)}


def report(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    runs = results.groupby(["recording", "n"], sort=False)
    table = {
        "runs": runs.size(),
        "mean difference, in points": runs["difference"].agg(lambda each: f"{each.mean():+.2f} ± {each.sem():.2f}"),
        "coverage": runs["covered"].mean().map("{:.1%}".format),
    }
    return {"recording": pd.DataFrame(table)}


if __name__ == "__main__":
    study("recording", __doc__, trial, grid(400, recording=RECORDINGS, n=[1000]), report)
