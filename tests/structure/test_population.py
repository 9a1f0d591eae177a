"""A design and a fit describe one model in one way, and simulation and prediction read it alike."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmsim
from jmsim.designs.cohort import Cohort
from jmsim.structure.histories import Histories
from jmsim.structure.log_hazard import HazardPredictor
from jmsim.study.running.datasets import Dataset
from jmsim.study.scoring import true_risks
from tests import general_cases


def design_with(associations, trajectory="whole"):
    hazard = {"baseline": "weibull", "log_rate": -3, "shape": 1.2, "coefficients": {"x": 0.3}}
    return general_cases.design(
        trajectory=trajectory,
        covariates={"x": {"distribution": "normal"}, "on": {"distribution": "bernoulli"}},
        hazards={"a": hazard | {"associations": {"y": associations, "w": {"value": -0.4}}}},
    )


@pytest.mark.parametrize("trajectory", ["whole", "random"])
@pytest.mark.parametrize("listed", general_cases.ASSOCIATIONS, ids=str)
def test_simulation_and_prediction_have_the_same_log_hazard(listed, trajectory):
    values = {"Intercept": 0.3, "time": -0.2} if listed == ["shared"] else 0.3
    design = design_with(dict.fromkeys(listed, values), trajectory)
    population = design.population
    hazard = population.structure.hazards["a"]
    visits, subjects = design.draw(np.random.default_rng(1))
    everyone = np.arange(design.subjects)
    b = np.random.default_rng(2).normal(size=(design.subjects, 3))
    times = np.array([0.2, 1.1, 3.9])

    cohort = Cohort(population, subjects, switches=[], b=b)
    simulated = cohort.added_to(0.0, hazard, everyone, times[:, None]).T
    rows = true_risks._rows(design, Dataset(visits, subjects), landmark=0.0)
    histories = Histories.of(rows, "time", everyone, np.zeros(design.subjects))
    predictor = HazardPredictor(population.structure, hazard, histories, times[None])
    of_effects = (predictor.loading(population) * b[:, None]).sum(axis=2)
    assert_allclose(predictor.offset(population) + of_effects, simulated, atol=1e-9)


def test_a_fit_and_its_design_have_the_same_parameters():
    design = design_with({"value": 0.5, "slope": 0.2})
    fit = jmsim.JointModel(
        *design.simulate(1),
        longitudinal=["y ~ time + on + time:x", "w ~ 0 + x"],
        random=["~ time", "~ 1"],
        survival={"a": "Surv(time, event) ~ x"},
        trajectory="whole",
        association={"y": ["value", "slope"], "w": "value"},
        baseline="weibull",
    ).fit("none")
    fitted = fit.raw_estimate.population
    parameters = [p for p in fitted.places if p.component != "baseline"]
    assert set(parameters) == set(design.population.places)
    of_its_design = fit.design().population
    assert_allclose(of_its_design.values_of(parameters), fitted.values_of(parameters))
    (theirs,), (ours,) = of_its_design.baselines, design.population.baselines
    assert_allclose(theirs.values, fit.params.filter(like="baseline:"))
    assert theirs.kind.name == ours.kind.name
