"""Risks under any way of recording times: against lifelines, and against the truth where only one model is right."""

import numpy as np
import pytest
import torch

from benchmarks.recording import RECORDINGS, TIME, Recording, reference, risks
from sclearn_torch import ThresholdLearner, evaluate, load
from sclearn_torch.nuisance.families.tied_times import LogNormalOfHazard

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*weights are not integers")


@pytest.mark.parametrize("seed", range(14))
def test_any_recording_agrees_with_lifelines(seed):
    """Without covariates to adjust for, only the models of the times set the two apart."""
    rng = np.random.default_rng(seed)
    data = Recording.drawn(rng).trial(3000, rng)
    found = risks({**data, "X": np.ones((3000, 1))})["risk"]
    assert [found[f"everyone on {arm}"] for arm in (0, 1)] == pytest.approx(
        [reference(data, a) for a in (0, 1)], abs=0.004
    )


@pytest.mark.parametrize("wrong", ["outcome_model", "censoring_model"])
@pytest.mark.slow
def test_one_right_model_is_enough_when_dropout_at_visits_follows_risk(wrong):
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=(20_000, 1)), rng.integers(2, size=20_000)
    time, end = (np.ceil(rng.exponential(scale * np.exp(0.6 * x[:, 0])) / 90) * 90 for scale in (400, 600))
    data = {"y": np.minimum(time, end), "treatment": arm, "event": time <= end, "propensity": 0.5}
    found = evaluate(0, x, **data, threshold=TIME, **{wrong: "constant"}).to_frame()["risk"]
    truth = np.mean(time <= TIME)
    assert truth - reference({**data, "sample_weight": None}, 0) > 0.015
    assert found[["everyone on 0", "everyone on 1"]].mean() == pytest.approx(truth, abs=0.006)


@pytest.mark.parametrize("name", ["visits that differ by arm", "competing deaths"])
def test_an_outlook_has_the_same_jumps_also_when_saved(name, tmp_path):
    data = RECORDINGS[name].trial(3000, np.random.default_rng(0))
    for threshold in (TIME - 1, TIME):
        ThresholdLearner(threshold, cause=1, kernel="linear").fit(**data).save(tmp_path / "rule")
        outlook = load(tmp_path / "rule").outlook(data["X"], taus=[0.3]).xs(1, level="arm")
        time, cause = RECORDINGS[name].events(
            np.repeat(data["X"][:, 0], 30), np.ones(90_000, int), np.random.default_rng(1)
        )
        assert 1 - outlook["chance"].mean() == pytest.approx(np.mean((time <= threshold) & (cause == 1)), abs=0.03)
    assert np.mean(outlook["q0.3"].astype(float) % 90 == 0) > 0.7


def test_the_standard_log_normal_law_of_a_hazard_is_exponential():
    family = LogNormalOfHazard()
    hazard = torch.tensor([0.01, 0.5, 3.0, 0.7], dtype=torch.float64)
    eta, arm = torch.zeros(4, 2).double(), torch.zeros(4).long()
    data = family.observe(hazard, arm, torch.tensor([True, True, True, False]))
    torch.testing.assert_close(family.log_likelihood(eta, eta[0, :0], data), -hazard)
    torch.testing.assert_close(family.survival(eta, eta[0, :0], hazard, arm), torch.exp(-hazard))
