"""Tables with hundreds or thousands of columns: shrunk rather than cut, in combination with the other features."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from scipy.special import expit
from sklearn.linear_model import Ridge

from sclearn_torch import DynamicSCLearner, MeanLearner, SCLearner, TreeLearner, evaluate, load
from sclearn_torch.data.validation import as_frame
from sclearn_torch.nuisance.ridge import held_out_ridge
from tests.helpers import rows_of

N, WIDTH = 2000, 320


def flags(seed=0):
    """Each flag moves the effect a little."""
    rng = np.random.default_rng(seed)
    x = (rng.random((N, WIDTH)) < 0.1).astype(float)
    effect = (x - 0.1) @ np.random.default_rng(9).choice([-0.3, 0.3], WIDTH)
    arm = rng.integers(2, size=N)
    return pd.DataFrame(x).add_prefix("f"), (arm - 0.5) * effect + rng.normal(size=N), arm, effect


def share(advice, effect):
    return (2 * np.asarray(advice) - 1) @ effect / np.abs(effect).sum()


def test_the_ridge_is_scikit_learns_without_the_fold_at_the_best_penalty():
    rng = np.random.default_rng(0)
    x, rows = rng.normal(size=(400, 150)), rows_of(400)
    variance = rng.uniform(0.3, 1, 150)
    y = x @ rng.normal(0, 0.12 * variance**0.5) + rng.normal(size=400)
    ours = held_out_ridge(torch.tensor(x).float(), torch.tensor(y)[:, None], torch.tensor(variance).float(), rows)[0]
    held, scaled = rows.folds(10).numpy() == 0, x * variance**0.5
    ridge = Ridge(variance.sum() * 0.4 / 0.6, fit_intercept=False).fit(scaled[~held], y[~held])
    np.testing.assert_allclose(ours[held, 0], ridge.predict(scaled[held]), atol=0.05)


def test_a_rule_reads_many_weak_flags_from_a_sparse_matrix_and_is_saved(tmp_path):
    X, y, arm, _ = flags()
    new, _, _, effect = flags(1)
    matrix = scipy.sparse.csr_array(X.to_numpy())
    assert as_frame(matrix).memory_usage().sum() < X.memory_usage().sum() / 5
    model = SCLearner(progress=False).fit(matrix, y, arm, propensity=0.5)
    advice = model.predict(scipy.sparse.coo_matrix(new.to_numpy()))
    assert share(advice, effect) > 0.65
    model.save(tmp_path / "rule")
    assert (load(tmp_path / "rule").predict(new.to_numpy()) == advice).all()


@pytest.mark.slow
def test_weak_confounders_are_adjusted_for_and_shown_in_the_balance():
    X, _, _, illness = flags()
    rng = np.random.default_rng(1)
    arm = (rng.random(N) < expit(0.5 * illness)).astype(int)
    y = 0.7 * illness + rng.normal(size=N)
    result = evaluate(1, X, y, arm, tau=0.5)
    assert y[arm == 1].mean() - y[arm == 0].mean() > 0.7
    assert abs(result.to_frame().loc["everyone on 0", "mean_difference"]) < 0.15
    assert len(result.balance) == WIDTH


def test_a_few_strong_columns_among_noise_are_read_alone_and_named():
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=(200, 1000)), rng.integers(2, size=200)
    with pytest.warns(UserWarning, match="too wide.*of its 1,000 columns.*'x700'.*too little could be learned"):
        model = SCLearner(progress=False).fit(x, 2 * x[:, 5] + (2 * arm - 1) * x[:, 700] + rng.normal(size=200), arm)
    assert np.mean(model.predict(x) == (x[:, 700] > 0)) > 0.85


@pytest.mark.slow
def test_dozens_of_moderate_confounders_are_not_shrunk_with_the_noise():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, 800))
    illness = x[:, :30].sum(axis=1) / 30**0.5
    arm = (rng.random(N) < expit(illness)).astype(int)
    table = evaluate(1, x, 2 * illness + rng.normal(size=N), arm, tau=0.5).to_frame()
    assert abs(table.loc["everyone on 0", "mean_difference"]) < 0.15


@pytest.mark.filterwarnings("ignore:X is too wide", "ignore:.*no support")
@pytest.mark.parametrize("reason", ["harmed", "never treated"])
def test_a_rare_flag_that_matters_is_not_crowded_out_by_prognostic_ones(reason):
    X, _, arm, _ = flags()
    is_rare = np.arange(N) % 40 == 0
    arm = arm * ~is_rare if reason == "never treated" else arm
    y = 2 * X.iloc[:, :25].sum(axis=1) + arm * (1 - 6 * is_rare) + np.random.default_rng(1).normal(size=N)
    advice = (
        SCLearner(kernel="linear", progress=False).fit(X.assign(rare=is_rare), y, arm).predict(X.assign(rare=is_rare))
    )
    assert not advice[is_rare].any()
    assert advice[~is_rare].mean() > 0.95


def test_a_tree_says_that_it_reads_only_the_leading_columns():
    X, y, arm, _ = flags()
    with pytest.warns(UserWarning, match="this rule cannot read so many"):
        TreeLearner(max_depth=1, progress=False).fit(X, y, arm)


def test_gaps_ruled_out_arms_a_budget_groups_and_dropouts_hold_on_a_wide_table():
    X, y, arm, effect = flags()
    arm = arm * (X["f300"] == 0) * (X["f7"] == 0)
    y = pd.Series((arm - 0.5) * effect + np.random.default_rng(2).normal(size=N)).mask(X.index % 20 == 0)
    limits = {"ruled_out": {1: "f7"}, "treatment_cost": {1: 1}, "budget": 0.25, "missing_outcome": "model"}
    with pytest.warns(UserWarning, match="none of the .* with f300 = 1"):
        model = MeanLearner(kernel="linear", progress=False, **limits).fit(X, y, arm, groups=X.index // 2)
    advice = model.predict(X)
    assert not advice[(X["f300"] == 1) | (X["f7"] == 1)].any()
    assert advice.mean() == pytest.approx(0.25, abs=0.02)
    assert effect[advice == 1].mean() > 0.8


def test_a_wide_first_stage():
    X, y, arm, effect = flags()
    second = pd.DataFrame({"response": y + np.random.default_rng(3).normal(size=N)})
    model = DynamicSCLearner(kernel="linear", progress=False)
    model.fit([X, second], y, [arm, np.arange(N) % 2], propensity=0.5)
    assert share(model.predict(X, 0), effect) > 0.6
