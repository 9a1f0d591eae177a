"""A fit that outlives its process."""

import inspect
import json
import pickle
import subprocess
import sys
from io import StringIO

import pandas as pd
import pytest

import jmsim
from tests import family_cases, support

pytestmark = pytest.mark.filterwarnings("ignore::jmsim.FitWarning")

PBC = {
    "time": "year",
    "longitudinal": [
        "log(bili) ~ poly(year, 2) + cut(age, 3)",
        'I(sex == "f" & hepato) ~ ns(year, 2)',
    ],
    "family": ["normal", "binary"],
    "survival": "Surv(years, status == 2) ~ scale(age) + factor(trt) + strata(sex)",
    "trajectory": "whole",
    "association": {"bili": ["value", "value:sex"], "sex": []},
    "baseline": "spline",
    "knots": 0,
}


def fit_of(name):
    if name == "pbc":
        pbc = jmsim.load_dataset("pbc")
        pbc["id"] += 7_000_000
        return jmsim.JointModel(pbc, **PBC).fit(), {"data": pbc}
    if name in support.FAMILIES:
        case, settings = support.FAMILIES[name]
        data, rows, _ = support.reference(case)
    else:
        data, rows, settings = family_cases.with_features(name)
    model = getattr(jmsim, name, jmsim.JointModel)
    return model(data, rows, **settings).fit(), {"data": data, "survival_data": rows}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    file = tmp_path_factory.mktemp("saved") / "fit.json"
    fit, tables = fit_of("pbc")
    fit.save(file)
    return fit, tables["data"], file


@pytest.mark.parametrize("name", [*support.FAMILIES, "pbc", "ordinal", "poisson"])
@pytest.mark.parametrize("with_data", [False, True])
def test_a_loaded_fit_gives_the_same(name, with_data, tmp_path):
    fit, tables = fit_of(name)
    fit.save(tmp_path / "fit.json", data=with_data)
    loaded = jmsim.load_fit(tmp_path / "fit.json")
    assert str(loaded.summary()) == str(fit.summary()) and loaded.n_events == fit.n_events
    asked = {"times": [2, 3], "landmark": 1, "draws": 3, **tables}
    assert loaded.predict_incidence(**asked).equals(fit.predict_incidence(**asked))
    assert loaded.predict_markers(**asked).equals(fit.predict_markers(**asked))
    assert loaded.accuracy(1, 3, **tables).equals(fit.accuracy(1, 3, **tables))
    assert loaded.baseline_hazard(times=[1, 2]).equals(fit.baseline_hazard(times=[1, 2]))
    assert len(loaded.baseline_hazard()) and loaded.plot_baseline_hazard().has_data()
    assert jmsim.compare(loaded, fit).loc["aic"].nunique() == 1
    for own in (fit, loaded):
        members = dict(inspect.getmembers(own))
        assert "params" in members and "trace" not in members
        assert hasattr(own, "cov_re") == bool(own.raw_estimate.structure.effects.names)
        assert "spec" in dict(inspect.getmembers(own.model))
    if with_data:
        assert loaded.fitted().equals(fit.fitted())
        assert loaded.refit().params.equals(fit.params)
    else:
        assert loaded.refit(**tables).params.equals(fit.params)


def test_by_default_it_holds_no_subjects_data(saved):
    _, pbc, file = saved
    text = file.read_text()
    assert len(text) < 30_000 and str(pbc["id"][0]) not in text
    assert sum(repr(age) in text for age in pbc["age"].unique().tolist()) <= 2
    loaded = jmsim.load_fit(file)
    for method in ("fitted", "random_effects", "refit", "bootstrap", "residuals", "design"):
        with pytest.raises(jmsim.InputError, match="saved without its data"):
            getattr(loaded, method)()
    with pytest.raises(jmsim.InputError, match="saved without its data"):
        loaded.predict_survival([5], subject=pbc["id"][0])


def test_a_new_process_predicts_identically(saved, tmp_path):
    fit, pbc, file = saved
    new = pbc.query("year < 2").head(9).drop(columns=["years", "status"])
    new.to_csv(tmp_path / "new.csv", index=False)
    arguments = [
        "predict",
        file,
        "--data",
        tmp_path / "new.csv",
        "--times",
        "4",
        "6",
        "--draws",
        "20",
    ]
    printed = subprocess.check_output([sys.executable, "-m", "jmsim", *arguments], text=True)
    expected = fit.predict_survival([4, 6], data=new, draws=20)
    pd.testing.assert_frame_equal(pd.read_csv(StringIO(printed)), expected, False, rtol=1e-9)


def test_a_damaged_foreign_or_newer_file_is_named(saved, tmp_path):
    text = saved[2].read_text()
    contents = {
        "is damaged": [text[:2000], text.replace('"n_subjects": 312', '"n_subjects": 313')],
        "is not a fit that jmsim saved": ["id,time\n", "[1]", '{"a": 1}'],
        "has format version 2.*Upgrade": [json.dumps(json.loads(text) | {"format_version": 2})],
    }
    file = tmp_path / "fit.json"
    for message, own in contents.items():
        for content in own:
            file.write_text(content)
            with pytest.raises(jmsim.InputError, match=message):
                jmsim.load_fit(file)
    file.write_bytes(pickle.dumps({"format": 1}))
    with pytest.raises(jmsim.InputError, match="is not a fit"):
        jmsim.load_fit(file)


def test_the_command_saves_but_never_over_another_file(tmp_path, cli):
    jmsim.load_dataset("pbc").to_csv(tmp_path / "pbc.csv", index=False)
    keys = {
        "time": "year",
        "longitudinal": "albumin ~ year",
        "survival": "Surv(years, status == 2) ~ 1",
    }
    model = support.write_yaml(tmp_path / "model.yaml", keys | {"data": "pbc.csv"})
    assert "is not a saved fit" in cli("fit", model, "--save", tmp_path / "pbc.csv")[2]
    for _ in range(2):
        assert cli("fit", model, "--save", tmp_path / "fit.json", "--with-data")[0] == 0
    asked = ["--subject", "2", "--landmark", "1", "3", "--times", "2", "5", "--what", "incidence"]
    _, printed, _ = cli("predict", tmp_path / "fit.json", *asked)
    assert pd.read_csv(StringIO(printed))[["landmark", "time"]].to_numpy().tolist() == [
        [1, 2],
        [1, 5],
        [3, 5],
    ]
