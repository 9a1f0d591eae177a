"""What shows at the prompt is short, and holds no subject's data."""

import numpy as np
import pytest

import jmsim

PBC = jmsim.load_dataset("pbc")
FIRST_AGE = f"{PBC['age'].iloc[0]}"[:6]


@pytest.fixture(scope="module")
def fit():
    causes = {"<i>death</i>": "Surv(years, status == 2) ~ age"}
    return jmsim.JointModel(PBC, time="year", longitudinal="albumin ~ 1", survival=causes).fit()


def test_reprs_are_short_and_without_data(fit):
    data = fit.model.data
    design = fit.refit(survival="Surv(years, status == 2) ~ age").design()
    for thing in (
        *(fit, fit.model, fit.options, fit.model.spec, fit.wald_test("age"), fit.model.codings),
        *(fit.raw_estimate, fit.raw_estimate.population, fit.model.structure),
        *(data, data.markers, data.survival, data.matrices()["the formula of albumin"]),
        *(design, design.covariates),
    ):
        assert len(repr(thing)) < 200, type(thing)
        assert FIRST_AGE not in repr(thing) + str(thing)
    assert FIRST_AGE in design.to_yaml()
    assert repr(fit.refit(se="empirical").options) == "JointOptions(se='empirical')"


def test_a_fit_prints_its_summary_and_its_repr_says_if_it_failed(fit):
    assert repr(fit) == "<Results: Joint model; 312 subjects, 140 events, 5 parameters; converged>"
    assert str(fit) == f"{fit}" == repr(fit.summary())
    with pytest.warns(jmsim.FitWarning):
        assert "NOT converged, with 1 warning" in repr(fit.refit(max_iterations=1))


def test_a_causes_name_stays_text_in_a_notebook(fit):
    html = fit._repr_html_()
    assert "<table" in html and "Log hazard of &lt;i&gt;death" in html
    assert "<i>" not in html


def test_errors_show_no_data(fit):
    design = fit.refit(survival="Surv(years, status == 2) ~ age").design()
    ages = design.covariates["age"].values
    keys = design.model_dump(exclude_unset=True)
    mistakes = {
        "not a list": lambda: jmsim.JointDesign(**keys | {"covariates": {"age": ages}}),
        "not an array": lambda: jmsim.JointDesign(**keys | {"subjects": np.array(ages)}),
        "not a DataFrame": lambda: fit.refit(baseline=PBC[["age"]]),
        "valid integer": lambda: jmsim.JointDesign.model_validate(keys | {"subjects": ages}),
        "cannot be changed in place": lambda: setattr(design, "covariates", ages),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ValueError, match=message) as raised:
            mistake()
        assert FIRST_AGE not in str(raised.value)
