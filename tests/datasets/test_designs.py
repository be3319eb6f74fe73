import numpy as np
import pytest

from sclearn_torch.datasets import paper_case, read_actg175, survival_design


@pytest.mark.parametrize("case", [1, 2, 3])
def test_exact_values_agree_with_simulation(case):
    design, rng = paper_case(case), np.random.default_rng(0)
    x, rule = rng.normal(size=(400_000, 2)), design.optimal_rule(0.25)
    y = design.law(x, rule(x)).rvs(random_state=rng)
    smoothed = y - design.discrete * rng.random(len(y))
    assert design.optimal_value(0.25) == pytest.approx(np.quantile(smoothed, 0.25), abs=0.03)
    assert design.value(rule, 0.25) == pytest.approx(design.optimal_value(0.25), abs=1e-4)


def test_case_1_has_the_papers_closed_form_rule():
    design, x = paper_case(1), np.random.default_rng(0).normal(size=(2000, 2))
    assert (design.optimal_rule(0.5)(x) == (2 * design.optimal_value(0.5) - 4 + x @ [5, -3] > 0)).all()


@pytest.mark.parametrize(("level", "rate"), [("light", 0.22), ("heavy", 0.39)])
def test_censoring_rates(level, rate):
    assert 1 - survival_design(level).sample(50_000, 0).event.mean() == pytest.approx(rate, abs=0.01)


def test_actg175_as_the_paper_uses_it(actg_path):
    trial = read_actg175(actg_path)
    assert trial.X.shape == (1083, 12)
    assert trial.treatment.value_counts().to_dict() == {"ddI": 561, "AZT+ddI": 522}
    assert (trial.y[0], trial.X["wtkg"][0]) == (218, 49.4424)


def test_another_file_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="speff2trial"):
        read_actg175(tmp_path / "none.txt")
    (tmp_path / "other.txt").write_text("age sex\n50 1\n")
    with pytest.raises(ValueError, match="lacks the columns 'wtkg'"):
        read_actg175(tmp_path / "other.txt")
