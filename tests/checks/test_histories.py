import numpy as np
import pandas as pd
import pytest

from sclearn_torch import evaluate

CHECK = "an earlier treatment is not in a later table"
N = 300
RNG = np.random.default_rng(0)
FIRST, SECOND = RNG.integers(3, size=N), RNG.integers(2, size=N)
BEFORE = pd.DataFrame({"age": RNG.normal(size=N)})
Y = RNG.normal(size=N)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def is_found(columns, eligible=None):
    between = BEFORE.assign(**columns)
    result = evaluate([FIRST, SECOND], [BEFORE, between], Y, [FIRST, SECOND], eligible=[None, eligible], tau=0.5)
    return CHECK in result.checks["check"].tolist()


@pytest.mark.parametrize(
    "columns",
    [
        {"first": FIRST},
        {"first": np.take(["usual", "drug", "surgery"], FIRST)},
        {"drug": FIRST == 1, "surgery": FIRST == 2},
        {"dose": FIRST * (10 + RNG.random(N))},
    ],
    ids=["codes", "labels", "indicators", "doses"],
)
def test_any_record_of_the_earlier_arm_draws_no_warning(columns):
    assert not is_found(columns)


@pytest.mark.parametrize(
    "columns",
    [{}, {"treated": FIRST > 0}, {"response": FIRST + RNG.normal(size=N)}],
    ids=["nothing", "two arms merged", "a consequence"],
)
def test_a_table_that_lacks_the_earlier_arm_is_warned_of(columns):
    assert is_found(columns)


def test_only_the_arms_that_reach_the_later_stage_need_telling_apart():
    assert not is_found({"surgery": FIRST == 2}, eligible=FIRST > 0)
    assert not is_found({}, eligible=FIRST == 0)
