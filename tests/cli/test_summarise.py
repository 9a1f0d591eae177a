import io

import numpy as np
import pandas as pd
import pytest

from tests import support


@pytest.fixture
def summarise(tmp_path, cli):
    """Gives the values by measure, and the notices."""

    def run(text, *flags):
        (tmp_path / "e.csv").write_text(text)
        status, output, said = cli("summarise", tmp_path / "e.csv", *flags, "--csv")
        assert status == 0, said
        table = pd.read_csv(io.StringIO(output), dtype=str).astype({"value": float})
        return table.set_index(list(table.columns[:-2]))["value"], said

    return run


@pytest.mark.parametrize(
    ("case", "expected", "dropped"),
    [
        ("rsimsum", "expected.csv", ["df"]),
        ("rsimsum", "expected-t.csv", []),
        ("performance", "expected.csv", []),
    ],
)
def test_rsimsum(cli, tmp_path, case, expected, dropped):
    """On estimates simulated here, and on rsimsum's own MIsim data."""
    folder = support.reference_folder(case)
    estimates = pd.read_csv(folder / "estimates.csv", dtype=str).drop(columns=dropped)
    estimates.to_csv(tmp_path / "e.csv", index=False)
    status, output, _ = cli(
        "summarise", tmp_path / "e.csv", "--true", 0.5, "--by", "method", "--csv"
    )
    ours = pd.read_csv(io.StringIO(output)).set_index(["method", "measure"])
    theirs = pd.read_csv(folder / expected).set_index(["method", "measure"])
    assert status == 0 and len(theirs) >= 6
    for column in ("value", "mcse"):
        stated = theirs[column].dropna()
        np.testing.assert_allclose(ours.loc[stated.index, column], stated, rtol=1e-8, atol=1e-12)


def test_groups_and_the_truth_from_a_column(summarise):
    text = "Arm;Estimate;Std_Error;truth\n=a;1,5;0,1;1\n=a;2,5;NA;1\n007;3,5;0,5;3\n"
    values, said = summarise(text, "--true", "truth", "--by", "Arm")
    assert "1 row" in said
    assert values[[("'=a", "bias"), ("007", "bias"), ("007", "coverage")]].tolist() == [1, 0.5, 1]


@pytest.mark.parametrize(
    ("header", "more", "coverage", "power"),
    [
        ("", "", 0, 1),  # Both estimates lie 2.5 SEs or more from the truth, and from 0.
        (",ci_low,ci_high", ",-1,4", 1, 1),
        (",conf.low,conf.high", ",-1,4", 1, 1),
        (",Lower,Upper", ",-1,Inf", 1, 1),
        (",df", ",3", 1, 0),
        (",df", ",Inf", 0, 1),
        (",p.value", ",0.2", 0, 0),
        (",ci_low,ci_high,df", ",1,4,3", 0, 0),
    ],
)
def test_a_files_own_limits_p_values_and_degrees_of_freedom(
    summarise, header, more, coverage, power
):
    values, _ = summarise(f"estimate,se{header}\n2.5,1{more}\n2.6,1{more}\n", "--true", 0)
    assert (values["coverage"], values["power"]) == (coverage, power)


def test_limits_need_no_standard_error_and_rows_without_them_are_mentioned(summarise):
    values, said = summarise("estimate,ci_low,ci_high\n1,0,2\n3,2,4\n1,,\n", "--true", 1)
    assert values["coverage"] == 0.5 and "power" not in values
    assert "Without ci_low, and left out of measures that need it: 1 row" in said


def test_a_column_to_group_by_is_nothing_else(summarise):
    values, _ = summarise("df,estimate,std_error\n3,2.5,1\n3,2.6,1\n", "--by", "df")
    assert values["3", "power"] == 1


def test_a_stray_row_makes_no_group_and_a_stray_label_is_mentioned(summarise):
    values, said = summarise("arm,estimate\n,\n,NA\na,1\na,2\na.,3\n", "--by", "arm")
    assert set(values.index.get_level_values("arm")) == {"a", "a."}
    assert "one estimate each: a." in said


def test_without_a_true_value(summarise):
    values, said = summarise("estimate,std_error,note\n1,1,a\n3,1,b\n")
    assert values["mean_estimate"] == 2 and values["power"] == 0.5
    assert not {"bias", "mse", "coverage"} & set(values.index)
    assert "Without --true" in said and "not used: note" in said


TWICE = "rep,arm,seconds,estimate\n1,a,0.1,1\n1,b,0.2,9\n2,a,0.3,2\n2,b,0.4,8\n"


def test_repeated_replicates_are_set_apart_or_pooled_when_asked(summarise):
    assert summarise(TWICE, "--by", "arm")[0]["b", "mean_estimate"] == 8.5
    assert summarise(TWICE, "--pool")[0]["n_replicates"] == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("estimat,std_error\n1,1\n", "Did you mean 'estimat'"),
        ("estimate,std_error\n1,1\nfailed,1\n", "failed"),
        ("estimate,std_error\n1,-1\n", "negative"),
        ("estimate,ci_low,ci_high\n1,2,0\n", "ci_low is above ci_high"),
        ("estimate,std_error,ci_low\n1,1,0\n", "both ci_low and ci_high"),
        ("estimate,std_error,df\n1,1,0\n", "df is not positive"),
        ("estimate,p_value\n1,5\n", "between 0 and 1"),
        (TWICE, "rep 1, 2 comes twice or more in one group. Add --by arm. "),
        ("replicate,estimate\n1,1\n2,2\n1,1\n", "or a row copied?"),
        ("term,estimate\na,1\nb,9\n", "Add --by term."),
    ],
)
def test_what_is_refused(tmp_path, cli, text, message):
    (tmp_path / "e.csv").write_text(text)
    status, _, said = cli("summarise", tmp_path / "e.csv", "--true", 1)
    assert status == 1 and message in said


def test_columns_by_their_flags_or_by_simsums_names(summarise, cli, tmp_path):
    rows = "1,0.4,0.1\n2,0.7,0.1\n"
    wanted, _ = summarise(f"replicate,estimate,std_error\n{rows}", "--true", "0.5")
    found, said = summarise(f"dataset,b,se\n{rows}", "--true", "0.5")
    assert found.equals(wanted) and "Estimates are from the column b" in said
    flags = ["--replicate", "run", "--estimate", "logHR", "--se", "sd"]
    assert summarise(f"run,logHR,sd\n{rows}", "--true", "0.5", *flags)[0].equals(wanted)
    (tmp_path / "e.csv").write_text(f"run,b,theta\n{rows}")
    assert "--estimate" in cli("summarise", tmp_path / "e.csv")[2]


@pytest.mark.parametrize("name", ["i", "repno"])
def test_replicates_numbered_as_in_rsimsum_are_not_pooled(cli, tmp_path, name):
    (tmp_path / "e.csv").write_text(f"{name},par,b\n1,x,0.4\n1,y,5\n2,x,0.7\n2,y,6\n")
    assert "Add --by par" in cli("summarise", tmp_path / "e.csv")[2]
    assert cli("summarise", tmp_path / "e.csv", "--by", "par")[0] == 0


FITS = """replicate,method,parameter,estimate,se,converged,seconds,AIC
1,a,b,1.0,1,TRUE,2,10
2,a,b,2.0,1,FALSE,4,10
3,a,b,6.0,1,TRUE,6,10
4,a,b,3.0,1,TRUE,8,10
1,b,b,1.0,1,TRUE,1,12
2,b,b,1.0,1,TRUE,1,9
3,b,b,1.0,1,TRUE,1,9
4,b,,,,,,
"""


def test_convergence_time_selection_and_the_level(summarise):
    flags = ["--by", "method", "--by", "parameter", "--true", "1", "--level", "0.8"]
    values, said = summarise(FITS, *flags)
    a, b = values["a", "b"], values["b", "b"]
    assert (a["converged"], b["converged"], a["seconds"]) == (0.75, 0.75, 5)
    assert a["selected_by_aic"] == b["selected_by_aic"] == 0.5  # Of replicates 1 and 3.
    assert (a["median_bias"], a["coverage"], a["power"]) == (1.5, 0.5, 0.75)
    assert a["interval_width"] == pytest.approx(2 * 1.2815516)
    assert "Not converged, but kept since it has an estimate: 1 row." in said
