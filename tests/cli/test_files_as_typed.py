"""Codes, labels and marks that must reach the rule as the user meant them."""

import html
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from sclearn_torch import evaluate, load
from sclearn_torch.cli.main import main
from tests.helpers import planted


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y, arm = planted(240)
    return X.round(2).assign(walk=y.round(2), arm=arm.map({0: "placebo", 1: "drug"}))


@pytest.fixture
def run(capsys):
    def call(command, status=0):
        found, (output, errors) = main(command.split()), capsys.readouterr()
        assert found == status, errors
        return " ".join(output.split()), errors

    return call


FIT = "fit t.csv --outcome walk --treatment arm -o rule"


def test_value_labels_stand_beside_codes_and_seeking_yes_is_questioned(table, run):
    died = table.assign(walk=np.where(table["walk"] < 10, 1, 2))
    pyreadstat.write_dta(died, "t.dta", variable_value_labels={"walk": {1: "yes", 2: "no"}})
    output, errors = run(f"{FIT} --lower-is-better".replace("csv", "dta"))
    assert "walk = 2 (no)" in output
    assert "seeks 'yes'" in errors
    assert "walk = 2 (no)" in str(load("rule").summary())
    assert "seeks 'yes'" in run("evaluate rule t.dta --outcome walk --treatment arm --cross --report r.html")[1]
    assert "If that is the bad outcome" in Path("r.html").read_text("utf-8")
    output, errors = run(FIT.replace("csv", "dta"))
    assert "risk" not in output
    assert not errors


def test_codes_that_are_equal_as_numbers_stay_apart(table, run, capsys):
    table = table.assign(dx=np.where(table["marker"] > 0, "250.1", "250.10")).drop(columns="marker")
    table.to_csv("t.csv", index=False)
    run(f"{FIT} --categorical dx --tree")
    assert main(["predict", "rule", "t.csv"]) == 0
    advice = pd.read_csv(io.StringIO(capsys.readouterr().out))["recommended"]
    assert ((advice == "drug") == (table["dx"] == "250.1")).all()


def test_long_codes_are_never_shortened(table, run):
    sites = table.assign(
        site=1000001.0 + (table["marker"] > 0), marker=np.where(table.index < 30, 9999999, 1.0 + table.index)
    )
    pyreadstat.write_sav(sites, "t.sav", variable_value_labels={"marker": {9999999: "Refused"}})
    output, errors = run(f"{FIT} --categorical site --tree".replace("csv", "sav"))
    assert "--missing 9999999" in errors
    assert "site is 1000002" in output


def test_ditto_marks_swallow_no_rows(table, run, tmp_path):
    lines = table.assign(note="seen").to_csv(index=False).splitlines()
    for line in (50, 150):
        lines[line] = lines[line].replace("seen", '"')
    (tmp_path / "t.csv").write_text("\n".join(lines) + "\n")
    assert "line 51: a quotation mark opens a cell" in run(f"{FIT} --exclude note", status=1)[1]


def test_unused_columns_may_share_a_name(table, run):
    pd.concat([table, *[pd.DataFrame({"Complete?": "yes"}, index=table.index)] * 2], axis=1).to_csv(
        "t.csv", index=False
    )
    assert "240 patients" in run(f"{FIT} --covariates marker,age")[0]
    assert "'Complete?' stands in the header more than once" in run(FIT, status=1)[1]


def test_the_one_decimal_point_among_commas_is_named_with_its_line(table, run, tmp_path):
    lines = table.to_csv(index=False, sep=";", decimal=",").splitlines()
    lines[100] = "9.5;" + lines[100].split(";", 1)[1]
    (tmp_path / "t.csv").write_text("\n".join(lines) + "\n")
    assert "'9.5' on line 101" in run(FIT, status=1)[1]


def test_a_flag_for_censoring_is_questioned_and_can_be_declared(table, run):
    table = table.assign(CNSR=(table.index % 4 == 0).astype(int))
    table.to_csv("t.csv", index=False)
    assert "--censored 1" in run(f"{FIT} --event CNSR --tau 0.1")[1]
    output, errors = run(f"{FIT} --event CNSR --censored 1 --tau 0.25")
    flags = table.loc[table["arm"] == "drug", "CNSR"]
    counts = f"arm drug {len(flags)} {(flags == 0).sum()} {flags.sum()} "
    assert counts in output
    assert "Counted as the event: CNSR = 0. Censored: CNSR = 1." in output
    assert "CNSR" not in errors
    assert counts in run("evaluate rule t.csv --outcome walk --treatment arm --event CNSR")[0]


def test_a_code_for_missing_is_no_group(table, run):
    table.assign(site=np.where(table.index < 20, -9, table.index // 4)).to_csv("t.csv", index=False)
    assert "'site'" in run(f"{FIT} --groups site --missing=-9", status=1)[1]


def test_a_users_name_is_never_taken_for_a_setting(table, run):
    table.assign(treatment_cost=np.where(table.index == 0, np.inf, table.index)).to_csv("t.csv", index=False)
    errors = run(FIT, status=1)[1]
    assert "treatment_cost" in errors
    assert "--cost" not in errors


def test_a_propensity_as_a_fraction_or_an_arms_column(table, run):
    table.assign(chance=0.5).to_csv("t.csv", index=False)
    assert run(f"{FIT} --propensity drug=chance")[0] == run(f"{FIT} --propensity 1/2 --exclude chance")[0]


def test_a_warning_is_printed_once(table, run):
    table.assign(age=table["age"].mask(table.index % 48 == 0, 9999)).to_csv("t.csv", index=False)
    assert "".join(run(FIT)).count("far outside") == 1
    printed = "".join(run("evaluate rule t.csv --outcome walk --treatment arm --cross"))
    assert printed.count("count as those limits") == 1


@pytest.mark.parametrize(
    ("statuses", "coding", "later"),
    [
        (["alive", "lost", "dead", "dead"], "--censored alive --censored lost", ["lost", "lost", "dead", "dead"]),
        ([1, 1, 2, 2], "--censored 1", [0, 0, 1, 1]),
        ([1, 2, 0, 0], "--censored 1,2", [1, 1, 0, 0]),
        (["TRUE", "TRUE", "FALSE", "FALSE"], "--censored TRUE", None),
        (["0", "250.10", "250.1", "250.1"], "--categorical status --censored 0,250.10", None),
    ],
)
def test_half_are_events_however_the_status_is_written(table, run, statuses, coding, later):
    counts = "arm drug 120 60 60 "
    table = table.assign(arm=np.repeat(["placebo", "drug"], 120))
    table.assign(status=statuses * 60).to_csv("t.csv", index=False)
    assert counts in run(f"{FIT} --event status {coding} --threshold 10")[0]
    table.assign(status=(later or statuses) * 60).to_csv("t.csv", index=False)
    status = table.index % 4 >= 2
    run("evaluate rule t.csv --outcome walk --treatment arm --event status --propensity 0.5 -o found.csv")
    truth = evaluate(load("rule"), table, table["walk"], table["arm"], event=status, censored=False, propensity=0.5)
    np.testing.assert_allclose(pd.read_csv("found.csv")["risk"], truth.to_frame()["risk"])


@pytest.mark.filterwarnings("ignore:The rule was fitted to these")
@pytest.mark.parametrize(
    ("coding", "name", "codes", "labels"),
    [
        ("alive", "outcome", [1, 1, 0, 0], {0: "dead", 1: "alive", 2: "lost"}),
        ("alive", "status", [1, 1, 0, 0], {0: "dead", 1: "alive"}),
        ("1", "status", [2, 2, 1, 1], {1: "dead", 2: "alive"}),
        ("alive,lost", "outcome", [0, 2, 1, 1], {0: "alive", 1: "dead", 2: "lost"}),
    ],
)
def test_a_rule_that_names_its_statuses_follows_a_new_files_labels(table, run, coding, name, codes, labels):
    table = table.assign(arm=np.repeat(["placebo", "drug"], 120))
    in_fit = table.assign(status=[1, 3 if "lost" in coding else 1, 2, 2] * 60)
    pyreadstat.write_dta(in_fit, "t.dta", variable_value_labels={"status": {1: "alive", 2: "dead", 3: "lost"}})
    run(f"{FIT} --event status --censored {coding} --threshold 10".replace("csv", "dta"))
    pyreadstat.write_dta(table.assign(**{name: codes * 60}), "t.dta", variable_value_labels={name: labels})
    run(f"evaluate rule t.dta --outcome walk --treatment arm --event {name} --propensity 0.5 -o found.csv")
    died = table.index % 4 >= 2
    truth = evaluate(load("rule"), table, table["walk"], table["arm"], event=died, propensity=0.5)
    np.testing.assert_allclose(pd.read_csv("found.csv")["risk"], truth.to_frame()["risk"])


@pytest.mark.parametrize(
    ("statuses", "coding", "later", "warning"),
    [
        ([0, 1, 1], "", [0, 1, 9], "holds 9, which the fit's did not"),
        ([1, 0, 2], "--censored 1", [0, 1, 1], "read as in the fit, so 1 marks a censored time"),
        ([1, 0, 0], "--censored 1", [1, 0, 0], "read as 1 for an event, but the rule was fitted with --censored 1"),
    ],
)
def test_a_doubtful_reading_of_a_new_column_is_stated(table, run, statuses, coding, later, warning):
    table.assign(status=statuses * 80).to_csv("t.csv", index=False)
    run(f"{FIT} --event status {coding} --threshold 10")
    table.assign(ended=later * 80).to_csv("t.csv", index=False)
    assert warning in run("evaluate rule t.csv --outcome walk --treatment arm --event ended")[1]


@pytest.mark.parametrize(
    ("in_fit", "coding", "later", "reading"),
    [
        ({1: "alive", 2: "dead"}, "--censored alive", {0: "dead", 1: "living"}, "'dead' as censored and 'living' as"),
        ({0: "dead", 1: "alive"}, "--censored 1", {0: "alive", 1: "dead"}, "'dead' as censored and 'alive' as"),
        ({0: "alive", 1: "dead"}, "", {0: "alive", 1: "dead", 2: "lost"}, "'alive' as censored and 'dead', 'lost' as"),
        ({0: "alive", 1: "dead"}, "", {0: "alive", 1: "dead"}, None),
    ],
)
def test_labels_that_are_read_by_their_codes_are_stated(table, run, in_fit, coding, later, reading):
    def write(labels):
        status = np.resize(list(labels), len(table))
        cohort = table.assign(status=status, arm=np.repeat(["placebo", "drug"], 120))
        pyreadstat.write_dta(cohort, "t.dta", variable_value_labels={"status": labels})

    write(in_fit)
    run(f"{FIT} --event status {coding} --threshold 10".replace("csv", "dta"))
    write(later)
    _, errors = run("evaluate rule t.dta --outcome walk --treatment arm --event status --report r.html")
    for text in (errors, html.unescape(Path("r.html").read_text("utf-8"))):
        assert (reading in text) if reading else ("as censored" not in text)


def test_causes_that_differ_by_a_last_zero(table, run):
    table.assign(status=["0", "250.10", "250.1"] * 80).to_csv("t.csv", index=False)
    command = f"{FIT} --event status --cause 250.10 --threshold 10"
    assert "so 250.10 is also 250.1" in run(command)[1]
    run(f"{command} --categorical status")
    assert {label for label, _ in load("rule")._fit.events_by_cause} == {"250.1", "250.10"}


def test_a_cause_may_be_named_among_flags(table, run):
    table = table.assign(arm=np.repeat(["placebo", "drug"], 120))
    table.assign(status=[0, 1, 2] * 80).to_csv("t.csv", index=False)
    run(f"{FIT} --event status --cause 2 --threshold 10")
    table.assign(status=[0, 1, 1] * 80).to_csv("t.csv", index=False)
    output, _ = run("evaluate rule t.csv --outcome walk --treatment arm --event status --censored 0 --cause 1")
    assert "arm drug 120 80 40 " in output


def test_reversed_flags_of_a_fit_are_questioned_in_python(table, run):
    table = table.assign(gone=(table.index % 4 == 0).astype(int))
    table.to_csv("t.csv", index=False)
    run(f"{FIT} --event gone --censored 1 --threshold 10")
    with pytest.warns(UserWarning, match="fitted with --censored 1"):
        load("rule").score(table, table["walk"], table["arm"], event=table["gone"])


def test_a_status_that_the_fit_never_saw_is_named(table, run):
    table.assign(status=["alive", "dead", "dead"] * 80).to_csv("t.csv", index=False)
    run(f"{FIT} --event status --censored alive --threshold 10")
    table.assign(status=["alive", "dead", "withdrew"] * 80).to_csv("t.csv", index=False)
    errors = run("evaluate rule t.csv --outcome walk --treatment arm --event status")[1]
    assert "holds 'withdrew', which the fit's did not" in errors


def test_codes_that_the_rule_read_as_categories_are_categories_in_its_evaluation(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y, arm = planted(400)
    table = X.assign(ward=pd.Categorical(X.index % 5), walk=y + 3 * (X.index % 5 == 2), arm=arm)
    table.to_csv("trial.csv", index=False)
    study = ["trial.csv", "--outcome", "walk", "--treatment", "arm", "--propensity", "0.5"]
    assert main(["fit", *study, "--categorical", "ward", "-o", "rule"]) == 0
    assert main(["evaluate", "rule", *study, "-o", "value.csv"]) == 0
    with pytest.warns(UserWarning, match="these very patients"):
        expected = evaluate(load("rule"), table[["marker", "age", "ward"]], table["walk"], arm, propensity=0.5)
    np.testing.assert_allclose(pd.read_csv("value.csv")["mean"], expected.to_frame()["mean"], atol=1e-4)
