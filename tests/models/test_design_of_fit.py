"""From a fit to a design, and to a study."""

import numpy as np
import pandas as pd
import pytest
import yaml

import jmsim
from jmsim.cli.study_of_model import method_for
from jmsim.engine.hazard.kaplan_meier import kaplan_meier
from jmsim.fitting.model import Model
from jmsim.postfit.results import Results
from jmsim.specs.models import MODELS
from jmsim.study.load import load_study
from tests import support

PBC = {
    "time": "year",
    "longitudinal": "log(bili) ~ year + year:trt",
    "random": "~ year",
    "survival": "Surv(years, status == 2) ~ age + trt",
}


@pytest.fixture(scope="module")
def pbc():
    return jmsim.load_dataset("pbc")


def test_datasets_are_close_to_pbc(pbc):
    design = jmsim.JointModel(pbc, **PBC).fit().design(subjects=10_000)
    data, rows = design.simulate(1)
    real = pbc.groupby("id").first()
    assert rows["event"].mean() == pytest.approx((real["status"] == 2).mean(), abs=0.03)
    assert len(data) / len(rows) == pytest.approx(len(pbc) / len(real), rel=0.05)
    years = np.arange(1, 13)
    theirs = kaplan_meier(real["years"].to_numpy(), (real["status"] == 2).to_numpy()).at(years)
    ours = kaplan_meier(rows["time"].to_numpy(), (rows["event"] == 1).to_numpy()).at(years)
    assert np.abs(ours - theirs).max() < 0.05
    said = " ".join(design.describe())
    assert all(word in said for word in ("median time", "Weibull", "piecewise", "log(bili)"))


def assert_its_method_recovers_it(fit, subjects=1500):
    design = fit.design(subjects=subjects)
    again = type(design)(**yaml.safe_load(design.to_yaml())["design"])
    assert again.truth == design.truth
    settings = method_for(fit.model, design)
    spec = MODELS[settings["model"]].model_validate(settings)
    refitted = Results.from_model(Model.from_spec(spec, *design.simulate(1)), spec.fit)
    assert len(refitted.params) == len(fit.params)
    own = refitted.params.drop(refitted.params.filter(like="baseline").index)
    truth = pd.Series(design.truth)[own.index]
    assert truth.to_numpy() == pytest.approx(
        fit.params.to_numpy()[refitted.params.index.isin(own.index)], rel=1e-3
    )
    assert ((own - truth).abs() / refitted.bse[own.index]).max() < 4


@pytest.mark.parametrize(
    "changes",
    [
        {
            "longitudinal": "log(bili) ~ ns(year, 2) + sex + scale(age)",
            "survival": "Surv(years, status == 2) ~ log(age) + factor(trt) + strata(sex)",
            "trajectory": "whole",
            "baseline": "weibull",
            "association": ["value", "value:sex"],
        },
        {
            "longitudinal": ["albumin ~ year", "hepato ~ year"],
            "random": "~ 1",
            "family": {"hepato": "binary"},
            "survival": {
                "death": "Surv(years, status == 2) ~ age",
                "transplant": "Surv(years, status == 1) ~ age",
            },
            "association": {"death": "shared", "transplant": {"albumin": "value", "hepato": []}},
        },
    ],
)
def test_a_joint_models_features_carry_over(pbc, changes):
    assert_its_method_recovers_it(jmsim.JointModel(pbc, **PBC | changes).fit())


@pytest.mark.filterwarnings("ignore::jmsim.FitWarning")
@pytest.mark.parametrize("family", ["MixtureModel", "CopulaModel"])
def test_the_other_families_have_designs_too(family):
    case, settings = support.FAMILIES[family]
    data, subjects, _ = support.reference(case)
    assert_its_method_recovers_it(getattr(jmsim, family)(data, subjects, **settings).fit(), 600)


def test_changes_replace_what_was_assumed(pbc):
    fit = jmsim.JointModel(pbc, **PBC).fit()
    design = fit.design(
        subjects=20_000,
        covariates={"trt": {"distribution": "groups"}},
        visits=[0, 1, 2],
        censoring={"distribution": "exponential", "end": 3},
        hazard={"event_rate": 0.25},
    )
    data, rows = design.simulate(1)
    assert (rows["trt"].sum(), rows["time"].max(), set(data["time"])) == (10_000, 3, {0, 1, 2})
    assert rows["event"].mean() == pytest.approx(0.25, abs=0.01)
    assert "Weibull" not in " ".join(design.describe())


def test_init_writes_a_study_of_a_model_file(pbc, tmp_path, cli):
    pbc.to_csv(tmp_path / "pbc.csv", index=False)
    model = support.write_yaml(tmp_path / "pilot.yaml", PBC | {"data": "pbc.csv"})
    status, printed, _ = cli("init", tmp_path / "plan", "--from", model, "--test", "survival:age")
    assert status == 0 and "Censoring before that time is Weibull" in printed
    study = load_study(tmp_path / "plan/config/studies/pilot.yaml")
    assert study.sample_size.test == "survival:age"
    assert study.scenarios["base"].truth["survival:age"] == pytest.approx(0.06, abs=0.01)
    assert "studies: [pilot]" in (tmp_path / "plan/config/config.yaml").read_text()
    assert "is there already" in cli("init", tmp_path / "plan", "--from", model)[2]


@pytest.mark.parametrize("label", ["Crohn's", "low (<10%)", "m#1", "n: 1", 'x "y', "z[1)"])
def test_any_label_stays_and_groups_of_fixed_size_take_it(pbc, label):
    labelled = pbc.assign(arm=np.where(pbc["trt"] == 1, label, "Control"))
    keys = {"longitudinal": "log(bili) ~ year * arm", "survival": "Surv(years, status == 2) ~ arm"}
    fit = jmsim.JointModel(labelled, **PBC | keys, baseline="weibull").fit()
    arms = {"distribution": "groups", "shares": {"Control": 2, label: 1}}
    design = fit.design(subjects=90, covariates={"arm": arms})
    assert design.simulate(1)[1]["arm"].value_counts().to_dict() == {"Control": 60, label: 30}
    for name in (f"survival:arm[{label}]", f"longitudinal:bili:year:arm[{label}]"):
        assert design.truth[name.replace("year", "time")] == fit.params[name]
    assert method_for(fit.model, design)["longitudinal"] == {"bili": "bili ~ time + arm + time:arm"}


@pytest.mark.parametrize("name", ["entry", "stratum", "time", "event", "start"])
def test_a_covariate_may_have_a_name_that_the_design_uses(pbc, name):
    data = pbc.assign(**{name: pbc["age"] - 50}, came=pbc["years"] / 10)
    survival = f"Surv(came, years, status == 2) ~ {name} + strata(sex)"
    keys = PBC | {"survival": survival, "baseline": "weibull"}
    design = jmsim.JointModel(data, **keys).fit().design()
    first = data.groupby("id").first()
    (term,) = design.hazard.coefficients
    assert design.covariates[term].values == first[name].tolist()
    assert design.covariates[design.entry.name].values == first["came"].tolist()
    assert len(set(design.covariates[design.hazard.stratified_by].values)) == 2


def test_each_stratum_keeps_its_own_pieces(pbc):
    survival = "Surv(years, status == 2) ~ age + strata(sex)"
    fit = jmsim.JointModel(pbc, **PBC | {"survival": survival}, baseline="piecewise", knots=2).fit()
    fitted = fit.raw_estimate.population
    times = np.linspace(0.05, 12, 100)
    for ours, theirs in zip(fit.design().population.baselines, fitted.baselines, strict=True):
        expected = theirs.kind.log_hazard(theirs.at(fitted.values, centred=False), times)
        assert ours.kind.log_hazard(ours.values, times) == pytest.approx(expected)


def test_a_design_says_that_it_has_one_detection_limit_for_the_fits_several(pbc):
    data = pbc.assign(limit=np.where(pbc["trt"] == 1, -0.7, -0.4))
    fit = jmsim.JointModel(data, **PBC, detection_limits={"lower": "limit"}).fit()
    assert "The lower detection limit of bili is its median limit." in fit.design().assumed


@pytest.mark.filterwarnings("ignore:Nobody enters before")
@pytest.mark.parametrize("entry", ["conditional", "truncated"])
@pytest.mark.parametrize(
    "baseline", ["gompertz", pytest.param("unspecified", marks=pytest.mark.slow)]
)
def test_a_design_has_the_fits_entrants(entry, baseline):
    source = jmsim.JointDesign(
        subjects=1000,
        covariates={"age": {"distribution": "uniform", "low": 50, "high": 80}},
        entry={"distribution": "covariate", "name": "age", "likelihood": entry},
        visits=[0, 1, 2, 3, 4],
        markers={"y": {"coefficients": {"Intercept": 0}, "sd": 0.5}},
        random_effects={"sd": [1]},
        hazard={"log_rate": -6.5, "shape": 0.05, "associations": {"value": 0.7}},
        censoring={"distribution": "uniform", "low": 3, "high": 5, "end": 90},
    )

    def facts(data, rows):
        first = data.groupby("id")["y"].first().mean()
        follow_up = (rows["time"] - rows["start"]).mean()
        return np.array([rows["start"].mean() / 10, first, follow_up / 2, 4 * rows["event"].mean()])

    tables = source.simulate(1)
    keys = {"longitudinal": "y ~ 1", "survival": "Surv(start, time, event) ~ 1"}
    fit = jmsim.JointModel(*tables, **keys, baseline=baseline, entry=entry).fit()
    assert np.abs(facts(*fit.design(subjects=5000).simulate(2)) - facts(*tables)).max() < 0.08
