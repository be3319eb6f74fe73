"""Ways of recording a study that must not pass silently, and their clean twins, which must."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

from sclearn_torch import SCLearner, evaluate
from tests.checks.studies import findings, serious, times, trial

SEVERAL_ROWS = ["patients may have several rows"]
MAXIMISED = ["adverse outcome may be maximised"]

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("blank", [np.nan, 0])
@pytest.mark.parametrize("missing_outcome", ["error", "model"])
def test_times_only_for_events_are_refused_without_the_harmful_remedy(blank, missing_outcome):
    rng, X, arm = trial()
    y, event = times(rng)
    with pytest.raises(ValueError, match="recorded only for events") as caught:
        findings(X, np.where(event, y, blank), arm, event, missing_outcome=missing_outcome)
    assert "missing_outcome" not in str(caught.value)


def test_other_blanks_that_cannot_be_at_random():
    rng, X, arm = trial()
    y, event = times(rng)
    only_events, modelled = np.where(event, y, np.nan), {"missing_outcome": "model"}
    with pytest.raises(ValueError, match="Give every patient a time"):
        findings(X, np.where(event, np.nan, y), arm, event, **modelled)
    assert serious(X, only_events, arm, np.where(event, 1, np.nan), **modelled) == [
        "times may be recorded only for events"
    ]
    assert serious(X, np.where(y < 15, y, np.nan), arm, **modelled) == ["most outcomes are missing"]
    for coded in (np.where(event, y, 9999), np.where(event | (rng.random(400) < 0.2), y, 0)):
        assert serious(X, coded, arm, event) == ["times may be recorded only for events"]
    assert serious(X, pd.Series(only_events, name="days_to_death"), arm, **modelled) == [
        "times may be recorded only for events"
    ]
    half = np.where(event | (rng.random(400) < 0.5), y, np.nan)
    assert serious(X, half, arm, event, **modelled) == ["missing times depend on the status"]
    assert serious(X, np.where(rng.random(400) < 0.2, np.nan, y), arm, event, **modelled) == []


@pytest.mark.parametrize(
    "written",
    [
        lambda dates: dates,
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.strftime("%d/%m/%Y"),
        lambda dates: dates.dt.strftime("%d%b%Y"),
        lambda dates: dates.dt.strftime("%Y%m%d").astype(int),
        lambda dates: dates.dt.strftime("%Y%m%d").astype(float),
    ],
)
def test_dates_are_no_outcome(written):
    rng, X, arm = trial()
    dates = pd.Series(pd.Timestamp("2018-01-01") + pd.to_timedelta(rng.integers(0, 900, 400), "D"))
    with pytest.raises(ValueError, match="y holds dates"):
        findings(X, written(dates), arm, times(rng)[1])


def test_day_numbers_are_questioned_and_large_amounts_are_not():
    rng, X, arm = trial()
    y, event = times(rng)
    assert serious(X, 43_000 + 10 * y, arm, event) == ["times may be dates"]
    assert serious(X, 86_400 * y, arm, event) == serious(X, rng.integers(19_000_000, 21_000_000, 400), arm) == []


@pytest.mark.parametrize("seed", range(15))
def test_repeats_are_noticed_in_spite_of_chance_ties(seed):
    rng, X, arm = trial(seed=seed)
    X = X[[["age", "crp", "sex"], ["age", "sex"], ["sex"]][seed % 3]]
    y = rng.normal(300, 30, 400).round(1)
    twice = np.tile(np.arange(400), 2)
    assert serious(X, y, arm) == []
    assert serious(X.iloc[twice], y[twice], arm[twice]) == SEVERAL_ROWS
    if "age" in X:
        assert serious(X.iloc[twice], rng.normal(size=800), arm[twice]) == SEVERAL_ROWS


@pytest.mark.parametrize("seed", range(40))
def test_independent_patients_are_never_taken_for_repeats(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([40, 150, 600, 3000]))
    X = rng.integers(0, rng.choice([2, 4, 12, 50]), (n, rng.integers(1, 7)))
    assert serious(X, rng.poisson(rng.choice([0.5, 20]), n), rng.integers(2, size=n)) == []


def test_a_designed_experiment_is_no_repeat():
    cells = np.tile(np.arange(30), 6)
    y = np.random.default_rng(0).normal(size=180)
    assert serious(np.column_stack([cells % 5, cells // 5]), y, np.arange(180) // 90) == []


def test_identifiers_in_the_index_may_repeat_only_as_groups():
    rng, X, arm = trial()
    patient = pd.Index(np.arange(400) % 390, name="patient_id")
    X, y = X.set_axis(patient), rng.normal(size=400)
    (found,) = findings(X, y, arm)
    assert (found.column, found.rows) == ("patient_id", 10)
    assert serious(X.set_axis(pd.Index(np.arange(400) % 20, name="id")), y, arm, groups=np.arange(400) // 20) == []
    assert serious(X, y, arm, groups=patient) == serious(X.rename_axis(None), y, arm) == []


def test_start_stop_rows():
    rng, X, arm = trial()
    y, event = times(rng)
    who = np.repeat(np.arange(400), np.ceil(y / 12).astype(int))
    start = 12 * pd.Series(who).groupby(who).cumcount().to_numpy()
    stop = np.minimum(start + 12, y[who])
    rows = X.iloc[who].assign(crp=rng.normal(size=len(who))).reset_index(drop=True)
    ended = event[who] & (stop == y[who])
    assert serious(rows.assign(start=start), stop, arm[who], ended) == ["start-stop rows"]
    order = np.argsort(start, kind="stable")
    assert serious(rows.assign(start=start).iloc[order], stop[order], arm[who][order], ended[order]) == [
        "start-stop rows"
    ]
    assert serious(rows, stop, arm[who], ended, groups=who) == ["start-stop rows"]
    assert serious(rows, stop - start, arm[who], ended, groups=who) == ["start-stop rows"]
    assert serious(X, y, arm, event, groups=np.arange(400) // 4) == []


def test_groups_do_not_hide_two_endpoints():
    rng, X, arm = trial()
    twice = np.tile(np.arange(400), 2)
    y, event = times(rng, 800)
    assert serious(X.iloc[twice], y, arm[twice], event, groups=twice) == SEVERAL_ROWS


@pytest.mark.parametrize(
    "name",
    [
        "died",
        "DDEAD",
        "dth30",
        "death_30_days",
        "readmitted",
        "PainScore",
        "n_seizures",
        "Died (0=no, 1=yes)",
        "died_before_discharge",
        "hospdead",
        "death_up_to_day_28",
        "non_fatal_mi",
        "event",
    ],
)
@pytest.mark.parametrize("coding", [[0, 1], [1, 2], [False, True], ["no", "yes"]], ids=str)
def test_an_adverse_outcome_needs_a_direction_in_any_coding(name, coding):
    rng, X, arm = trial(60)
    y = pd.Series(np.array(coding)[rng.integers(2, size=60)], name=name)
    y = y.astype(pd.CategoricalDtype(coding, ordered=True)) if coding[0] == "no" else y
    assert serious(X, y, arm) == MAXIMISED
    assert serious(X, y, arm, greater_is_better=True) == serious(X, y, arm, greater_is_better=False) == []


@pytest.mark.parametrize(
    "name",
    [
        "width",
        "treadmill",
        "days_to_death",
        "relapse_free",
        "pain relief",
        "stroke_volume",
        "remission",
        "studied",
        "infection_cleared",
        "depression_remission",
        "seizure_freedom",
        "uninfected",
        "no_relapse",
        "event_free_survival",
        None,
    ],
)
def test_other_names_need_none(name):
    rng, X, arm = trial(60)
    assert serious(X, pd.Series(rng.normal(size=60), name=name), arm) == []


def test_labels_outweigh_the_name():
    rng, X, arm = trial(60)

    def graded(name, levels):
        return pd.Series(pd.Categorical(rng.choice(levels, 60), levels, ordered=True), name=name)

    assert serious(X, graded("status", ["alive", "dead"]), arm) == MAXIMISED
    assert serious(X, graded("death", ["dead", "alive"]), arm) == serious(X, graded("died", ["yes", "no"]), arm) == []
    assert serious(X, graded("died", ["yes", "no"]), arm, greater_is_better=False) == ["adverse outcome may be sought"]


def test_a_time_is_questioned_only_if_its_event_is_good():
    rng, X, arm = trial()
    y, event = times(rng)
    assert serious(X, pd.Series(y, name="death"), arm, pd.Series(event, name="died")) == []
    assert serious(X, y, arm, np.where(event, "discharged", "in"), censored="in") == ["a good event may be delayed"]
    assert serious(X, y, arm, pd.Series(event, name="recovered"), greater_is_better=False) == []


def test_statuses_that_differ_by_case_give_the_clean_result():
    rng, X, arm = trial()
    y, event = times(rng)
    untidy = np.where(event, rng.choice(["dead", "Dead "], 400), rng.choice(["alive", "ALIVE", "Alive"], 400))
    options = {"threshold": 24, "censored": "alive", "cause": "dead", "propensity": 0.5}
    with pytest.warns(UserWarning, match="differ only in case"):
        found = evaluate("drug", X, y, arm, event=untidy, **options)
    clean = evaluate("drug", X, y, arm, event=np.where(event, "dead", "alive"), **options)
    pd.testing.assert_frame_equal(found.to_frame(), clean.to_frame())
    assert (found.verdict, found.checks["severity"].tolist()) == (clean.verdict, ["note"])


@pytest.mark.parametrize(
    "status",
    [
        "Lost to follow-up",
        "LTFU",
        "withdrew consent",
        "unknown",
        "Censored",
        "alive, NED",
        "2 - lost to follow-up",
        "Transferred out",
        "Unknown vital status",
    ],
)
def test_a_loss_that_counts_as_an_event(status):
    rng, X, arm = trial()
    y, event = times(rng)
    statuses = np.where(np.arange(400) < 30, status, np.where(event, "dead - unknown cause", "alive"))
    (found,) = findings(X, y, arm, statuses, censored="alive")
    assert (found.is_serious, found.rows, repr(status) in found.message) == (True, 30, True)
    assert findings(X, y, arm, statuses, censored=["alive", status]) == []
    assert findings(X, y, arm, statuses, censored="alive", cause=status) == []


def test_withdrawal_may_compete_but_a_loss_may_not():
    rng, X, arm = trial()
    for status, severities in {"withdrawn": ["note"], "lost": ["changes the conclusion"], "graft lost": []}.items():
        found = findings(
            X, times(rng)[0], arm, rng.choice(["alive", "dead", status], 400), censored="alive", cause="dead"
        )
        assert [each.severity for each in found] == severities


def test_nobody_need_be_censored():
    rng, X, arm = trial()
    y, causes = times(rng)[0], rng.integers(1, 3, 400)
    result = evaluate("drug", X, y, arm, event=causes, cause=1, censored=0, threshold=20, propensity=0.5)
    assert result.checks.empty
    crude = np.mean(((y <= 20) & (causes == 1))[arm == "drug"])
    assert result.to_frame().at["everyone on drug", "risk"] == pytest.approx(crude, abs=0.02)


def test_a_cost_column_that_holds_what_was_spent():
    rng, X, arm = trial()
    y, price, costs = rng.normal(size=400), rng.lognormal(4, 0.3, 400), {"treatment_cost": {"drug": "price"}}
    with pytest.raises(ValueError, match=r"'price' is zero far more often for those who did not get 'drug'"):
        findings(X.assign(price=price * ((arm == "drug") | (rng.random(400) < 0.15))), y, arm, **costs)
    assert serious(X.assign(price=price + 200 * (arm == "drug")), y, arm, **costs) == ["costs may be what was spent"]
    assert serious(X.assign(price=price), y, arm, **costs) == []


def test_a_column_that_is_derived_from_the_treatment():
    rng, X, _ = trial()
    arm = rng.integers(4, size=400)
    assert serious(X.assign(active=arm > 0), rng.normal(size=400), arm) == ["a covariate is derived from the treatment"]


@pytest.mark.parametrize("restarts", [True, False])
def test_a_second_treatment_after_the_end_of_follow_up(restarts):
    rng, X, first = trial(300)
    day, time = rng.uniform(4, 8, 300), rng.exponential(20, 300)
    came = time > day
    y = np.minimum(np.where(came & restarts, time - day, time), 60)
    later = X.assign(first=first, day=np.where(came, day, np.nan))
    second = np.where(came, rng.integers(2, size=300), np.nan)
    rule = [first, np.zeros(300)]
    options = {"event": y < 60, "propensity": 0.5, "decision_times": [0, "day"], "tau": 0.3}
    with pytest.warns(UserWarning) if restarts else nullcontext():
        checks = evaluate(rule, [X, later], y, [first, second], **options).checks
    assert checks[["column", "rows"]].to_numpy().tolist() == [["day", (came & (y < day)).sum()]] * restarts


def unused_column_trial(seed, drives_loss, drives_outcome, lost_by):
    """`frail` is in X, but the model has not seen it. It goes with `age`, which drives both outcome and loss."""
    rng, X, arm = trial(1500, seed)
    age = (X["age"] - 62) / 13
    frail = rng.normal(size=1500)
    time = rng.exponential(60 * np.exp(-0.5 * age - drives_outcome * frail))
    end = rng.exponential(90 * np.exp(-0.5 * age - drives_loss * frail * (arm == "drug")))
    data = {"X": X.assign(frail=frail + age), "treatment": arm, "propensity": 0.5}
    if lost_by == "censoring":
        return {**data, "y": np.minimum(time, end), "event": time <= end}
    return {**data, "y": np.where(end > 25, np.log(time), np.nan)}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("lost_by", ["censoring", "dropout"])
def test_an_unused_column_is_named_only_if_it_can_bias_a_trial(lost_by):
    data = unused_column_trial(0, 1, 1, lost_by)
    learner = SCLearner(0.25, "linear", missing_outcome="model", progress=False)
    model = learner.fit(**{**data, "X": data["X"].drop(columns="frail")})

    def named(*strengths, **options):
        checks = evaluate(model, **unused_column_trial(1, *strengths, lost_by), **options).checks
        return checks.loc[checks["column"] == "frail", "message"].tolist()

    (message,) = named(1, 1)
    assert f"predicts both the outcome and {lost_by}" in message
    assert named(1, 1, adjust_for=["frail"]) == named(1, 0) == named(0, 1) == named(0, 0) == []
    data = unused_column_trial(2, 1.5, 1.5, lost_by)
    frail = data["X"]["frail"] - (data["X"]["age"] - 62) / 13
    codings = {
        "one or blank": np.where(frail > 0, 1, np.nan),
        "codes": pd.qcut(frail, 6, labels=False) * 5 % 7,
        "bad at both ends": (frail - frail.min()) * np.resize([1, -1], len(frail)),
    }
    checks = evaluate(model, **{**data, "X": data["X"].drop(columns="frail").assign(**codings)}).checks
    assert set(codings) <= set(checks["column"])
    if lost_by == "censoring":
        relapse = np.minimum(data["y"], np.random.default_rng(0).exponential(80, len(frail)))
        later = {"relapse": relapse, "cause": np.where(data["event"], np.resize(["heart", "other"], len(frail)), None)}
        assert (
            evaluate(model, **{**data, "X": data["X"].drop(columns="frail").assign(**later)})
            .checks.query("column in @later")
            .empty
        )
