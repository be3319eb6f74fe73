"""Small builders that several test files use."""

import os
import socket
import subprocess
import sys
import textwrap
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from sclearn_torch import DynamicSCLearner, QIQLearner, SCLearner, ValueSearchLearner
from sclearn_torch.data.read_cohort import read_cohort
from sclearn_torch.data.study import Study
from sclearn_torch.runtime.parallel.group import Group
from sclearn_torch.runtime.rows import Rows

ROOT = Path(__file__).parents[1]
CPU = torch.device("cpu")


def cohort_of(X, y, treatment, kind="auto", propensity=None, event=None, sample_weight=None):
    return read_cohort(Study.single(X, y, treatment, propensity, event, sample_weight), kind, CPU, seed=0)


def rows_of(n):
    return Rows.of(torch.ones(n), Group(), seed=0)


def fit(model, sample, **more):
    return model.fit(sample.X, sample.y, treatment=sample.treatment, event=sample.event, **more)


def regret(design, model):
    design = replace(design, n_points=2**13)
    return design.optimal_value(model.tau) - design.value(model, model.tau)


def planted(n=200, seed=0):
    """A trial in which arm 1 is better by far exactly where `marker` is positive."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"marker": rng.normal(size=n), "age": rng.normal(60, 10, n)})
    arm = pd.Series(rng.integers(2, size=n))
    return X, pd.Series(10 + 2 * (2 * arm - 1) * X["marker"] + 0.5 * rng.normal(size=n)), arm


PROBES = pd.DataFrame({"marker": [-1.5, 1.5], "age": [60.0, 60.0]})


class SecondStage(DynamicSCLearner):
    """A two-stage learner behind the single-stage calls, after a first stage that does nothing."""

    def fit(self, X, y, treatment=None, **data):
        first = np.arange(len(X)) % 2
        return super().fit([np.arange(len(X))[:, None] % 3, X], y, [first, treatment], **data)

    def predict(self, X, stage=1):
        return super().predict(X, stage)

    def decision_function(self, X, stage=1):
        return super().decision_function(X, stage)


ESTIMATORS = {
    "default": lambda **settings: SCLearner(**settings),
    "published": lambda **settings: SCLearner.published(kernel="linear", **settings),
    "qiq": lambda **settings: QIQLearner(**settings),
    "value search": lambda **settings: ValueSearchLearner(population_size=40, **settings),
    "dynamic": lambda **settings: SecondStage(kernel="linear", **settings),
}


def start_python(code, cwd, **environment):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", textwrap.dedent(code)], cwd=cwd, env=environment, **pipes)


def start_pair(code, cwd):
    """Two processes on loopback, with the environment that torchrun would give them."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    return [start_python(code, cwd, RANK=str(rank), LOCAL_RANK=str(rank), **shared) for rank in (0, 1)]


def finish(process):
    """Status, output and errors; a process that hangs fails the test and is not left behind."""
    try:
        output, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    return process.returncode, output, errors


def two_causes(first, second, n=3000, seed=0):
    """Each cause's hazards on arm 0 and on arm 1."""
    rng = np.random.default_rng(seed)
    arm = rng.integers(2, size=n)
    times = [rng.uniform(30, 60, n), *(rng.exponential(1 / np.take(hazards, arm)) for hazards in (first, second))]
    X = pd.DataFrame({"age": rng.normal(size=n)})
    return {"X": X, "y": np.min(times, axis=0), "treatment": arm, "event": np.argmin(times, axis=0), "propensity": 0.5}
