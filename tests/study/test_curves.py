"""A population's curves and contrasts as a study's estimands."""

import pandas as pd
import pytest
import yaml

import jmsim
from jmsim.study.load import load_study
from jmsim.study.sample_size.rounds import null_design
from jmsim.study.truth.conversion import truth_of
from tests import curve_cases, support

DEATH = "Surv(time, event == 1) ~ arm"
GAIN = {"contrast": "rmst", "time": 3, "by": "arm"}
METHODS = {
    "joint": curve_cases.JOINT,
    "km": {"model": "kaplan-meier", "survival": {"a": DEATH, "b": "Surv(time, event == 2) ~ arm"}},
    "mixed": {"model": "mixed", "longitudinal": "y ~ time + time:arm + x"},
}


def study_file(folder, parameters, methods=METHODS, **changes):
    study = {
        "replicates": 3,
        "design": curve_cases.design(200).settings(),
        "methods": methods,
        "parameters": parameters,
    }
    return support.write_yaml(folder / "study.yaml", study | changes)


def test_each_method_estimates_those_that_it_implies_against_one_true_value(tmp_path):
    parameters = {
        "gain": GAIN,
        "risk (ratio)": GAIN | {"contrast": "incidence", "cause": "death", "scale": "ratio"},
        "mean": {"marginal": "marker", "time": 2, "set": {"arm": 1}},
        "months": "12 * gain",
    }
    tests = {"both": ["gain", "association:death:y.value"], "of risk": "risk (ratio)"}
    study, folder = support.run_stages(study_file(tmp_path, parameters, tests=tests), tmp_path)
    support.write_outputs(study, folder)
    summary = pd.read_csv(folder / "summary.csv", dtype={"measure": str})
    true = summary.query("measure == 'true' and parameter in @parameters")
    assert true.groupby("method", sort=False)["parameter"].agg(list).to_dict() == {
        "joint": list(parameters),
        "km": ["gain", "risk (ratio)", "months"],
        "mixed": ["mean"],
    }
    design = curve_cases.design()
    gain = design.contrast("rmst", 3, "arm")["estimate"].item()
    risk = design.contrast("incidence", 3, "arm", "ratio", cause="death")["estimate"].item()
    expected = true["parameter"].map(
        dict(zip(parameters, [gain, risk, 0.5, 12 * gain], strict=True))
    )
    assert true["value"].tolist() == pytest.approx(expected.tolist(), abs=1e-5)

    rows = pd.read_parquet(folder / "estimates.parquet").query("replicate == 1")
    rows = rows.query("method == 'joint'").set_index("parameter")
    (batch,) = folder.glob("base-*/1")
    tables = [pd.read_parquet(batch / f"{name}.parquet") for name in ("visits", "subjects")]
    fit = jmsim.JointModel(*(t.query("replicate == 1") for t in tables), **curve_cases.JOINT).fit()
    numbers = ["estimate", "std_error", "ci_low", "ci_high", "p_value"]
    own = fit.contrast("rmst", 3, "arm").iloc[0]
    assert rows.loc["gain", numbers].tolist() == pytest.approx(own[numbers].tolist(), rel=1e-4)
    assert rows.loc["12 * gain", "std_error"] == pytest.approx(12 * own["std_error"], rel=1e-4)
    assert rows.loc["test:of risk", "p_value"] == pytest.approx(rows.loc["risk (ratio)", "p_value"])
    assert rows.loc["test:both", "p_value"] < 0.01


@pytest.mark.parametrize(
    ("method", "parameter", "has_value", "note"),
    [
        ({"model": "cox", "survival": DEATH}, GAIN, True, "which it treats as censoring"),
        ({"model": "cox", "survival": DEATH}, GAIN | {"cause": "relapse"}, False, "that cause"),
        ({"model": "cox", "survival": DEATH.replace("time", "12 * time")}, GAIN, False, "times"),
        (
            {"model": "cox", "survival": DEATH.replace("arm", "x")},
            GAIN,
            False,
            "no covariate 'arm'",
        ),
        (
            {"model": "mixed", "longitudinal": {"y": "I(2 * y) ~ time * arm"}},
            GAIN | {"contrast": "marker"},
            False,
            "is not the design's y, on that scale",
        ),
    ],
)
def test_a_method_that_estimates_something_else_says_so(
    tmp_path, method, parameter, has_value, note
):
    (scenario,) = load_study(
        study_file(tmp_path, {"it": parameter}, {"m": method})
    ).scenarios.values()
    truth = truth_of(scenario, scenario.methods["m"])
    assert ("it" in truth.values) == has_value
    assert note in " ".join(truth.notes)


def test_a_replicate_that_ends_too_early_keeps_its_other_estimates(tmp_path):
    file = study_file(tmp_path, {"gain": GAIN | {"time": 4.5}}, {"joint": curve_cases.JOINT})
    _, folder = support.run_stages(file, tmp_path)
    rows = pd.read_parquet(folder / "estimates.parquet")
    assert rows["failure"].isna().all() and "gain" not in set(rows["parameter"])
    assert rows["notes"].str.contains("It has no estimate of gain. Follow-up ends at 4").all()


@pytest.mark.parametrize(
    ("parameter", "message"),
    [
        (GAIN | {"by": "trt"}, "the design has no covariate 'trt'"),
        (GAIN | {"by": "x"}, "'x' does not have just two levels"),
        (GAIN | {"by": {"arm": [0, 2]}}, "'arm' has no level 2"),
        (GAIN | {"contrast": "incidence"}, "Say which `cause`"),
        (GAIN | {"contrast": "rmts"}, "rmst"),
        ({"contrast": "rmst", "time": 3}, "A contrast needs `by`"),
        ({"contrast": "rmst", "by": "arm"}, "time"),
        ({"marginal": "rmst", "time": 3, "by": "arm"}, "this is for a contrast"),
    ],
)
def test_bad_input(tmp_path, parameter, message):
    with pytest.raises(jmsim.InputError, match=f"(?s)parameters.*{message}"):
        load_study(study_file(tmp_path, {"gain": parameter}))


@pytest.mark.parametrize(
    ("through", "zeros"),
    [
        (None, ["longitudinal:y:time:arm", "survival:death:arm"]),
        ("direct", ["survival:death:arm"]),
        ("markers", ["longitudinal:y:time:arm"]),
    ],
)
def test_the_null_of_a_contrast_has_no_effect_of_the_arm(tmp_path, through, zeros):
    parameters = {"gain": GAIN | {"through": through}}
    study = load_study(study_file(tmp_path, parameters, sample_size={"test": "gain"}))
    scenario = study.scenarios["base"]
    null = null_design(study, scenario, scenario.methods["joint"], "gain")
    assert [name for name, value in null.truth.items() if value != scenario.truth[name]] == zeros


@pytest.mark.slow
def test_a_sample_size_for_a_contrast(tmp_path):
    search = {"test": "gain", "replicates": 300}
    file = study_file(tmp_path, {"gain": GAIN}, {"km": METHODS["km"]}, sample_size=search)
    _, folder = support.run_stages(file, tmp_path)
    answer = pd.read_csv(next(folder.glob("sample*size.csv"))).iloc[0]
    design = curve_cases.design(20_000)
    fit = support.comparator("kaplan-meier", *design.simulate(1), **METHODS["km"])
    error = fit.contrast("rmst", 3, "arm")["std_error"].item()
    expected = 20_000 * (2.8 * error / design.contrast("rmst", 3, "arm")["estimate"].item()) ** 2
    assert answer["subjects"] == pytest.approx(expected, rel=0.2)


def test_init_says_which_effect_it_sizes_for_and_offers_the_overall_one(tmp_path, cli):
    for name, table in zip(("visits", "subjects"), curve_cases.design().simulate(1), strict=True):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    files = {"data": "visits.csv", "survival_data": "subjects.csv", "baseline": "weibull"}
    model = support.write_yaml(tmp_path / "pilot.yaml", files | curve_cases.JOINT)

    def init(*test):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        status, printed, said = cli("init", folder, "--from", model, *test)
        assert status == 0, said
        return " ".join(printed.split()), folder / "config/studies/pilot.yaml"

    printed, _ = init("--test", "survival:death:arm")
    assert "only the direct effect of arm, and leaves out what it does through y" in printed
    assert "use --test overall_arm" in printed
    printed, file = init("--test", "overall_arm")
    assert "the overall effect of arm" in printed
    assert yaml.safe_load(file.read_text())["parameters"]["overall_arm"]["by"] == "arm"
    assert load_study(file).sample_size.test == "overall_arm"
    printed, file = init()
    assert "test overall_arm" in printed and not load_study(file).sample_size


def test_init_sizes_for_the_whole_of_a_covariate_that_the_model_recodes(tmp_path, cli):
    for name, table in zip(("visits", "subjects"), curve_cases.design().simulate(1), strict=True):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    files = {"data": "visits.csv", "survival_data": "subjects.csv", "baseline": "weibull"}
    truths = []
    for term in ("arm", "factor(arm)"):
        model = files | curve_cases.JOINT | {"survival": f"Surv(time, event > 0) ~ {term}"}
        file = support.write_yaml(tmp_path / "pilot.yaml", model)
        folder = tmp_path / str(len(term))
        assert cli("init", folder, "--from", file, "--test", "overall_arm")[0] == 0
        study = load_study(folder / "config/studies/pilot.yaml")
        (scenario,) = study.scenarios.values()
        (method,) = scenario.methods.values()
        truth = truth_of(scenario, method)
        assert not truth.notes
        assert null_design(study, scenario, method, "overall_arm") is not None
        truths.append(truth.values["overall_arm"])
    assert truths[1] == pytest.approx(truths[0], abs=1e-4)


def test_a_note_says_when_a_methods_column_should_have_followed(tmp_path):
    design = curve_cases.design(200).settings()
    design["covariates"]["both"] = {"formula": "arm * x"}
    method = curve_cases.JOINT | {"longitudinal": "y ~ time + time:arm + x + both"}
    file = study_file(tmp_path, {"gain": GAIN}, {"m": method}, design=design)
    (scenario,) = load_study(file).scenarios.values()
    assert "the dependence of both on arm" in truth_of(scenario, scenario.methods["m"]).notes[0]
