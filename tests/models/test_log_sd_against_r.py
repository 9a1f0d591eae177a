"""Without an event, log_sd with fixed effects alone is one of nlme's variance functions."""

import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmsim
from tests import support
from tests.marker_designs import design_of

SCRIPT = """
library(nlme)
data <- read.csv(commandArgs(TRUE)[1])
fit <- lme(y ~ time + arm, data, random = ~ time | id, weights = {weights}, method = "ML",
           control = lmeControl(tolerance = 1e-10, msTol = 1e-12, msMaxIter = 500))
cat(sprintf("%.10g", c(logLik(fit), fixef(fit), log(fit$sigma), coef(fit$modelStruct$varStruct),
                       getVarCov(fit)[c(1, 2, 4)])))
"""


@pytest.mark.parametrize(
    ("log_sd", "weights"),
    [
        ("~ arm", "varIdent(form = ~ 1 | arm)"),
        ("~ time", "varExp(form = ~ time)"),
        ("~ log(time + 1)", "varPower(form = ~ I(time + 1))"),
        ("~ arm + time", "varComb(varIdent(form = ~ 1 | arm), varExp(form = ~ time))"),
    ],
)
def test_nlmes_variance_functions(log_sd, weights, tmp_path):
    support.needs_program("Rscript")
    marker = {
        "coefficients": {"time": 0.2, "arm": -0.4},
        "random": ["Intercept", "time"],
        "log_sd": {"coefficients": {"Intercept": -0.7, "arm": 0.4, "time": 0.1}},
    }
    design = design_of("t", markers={"y": marker}, random_effects={"sd": [1, 0.4]})
    data = design.simulate(seed=1)[0]
    # nlme takes the first row's group as the reference.
    data = data.assign(id=data["id"] + 1000 * data["arm"]).sort_values(["id", "time"])
    data.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "fit.R").write_text(SCRIPT.format(weights=weights))
    command = ["Rscript", tmp_path / "fit.R", tmp_path / "data.csv"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    loglik, *estimates = np.array(printed.split(), float)
    model = jmsim.MixedModel(data, longitudinal="y ~ time + arm", random="~ time", log_sd=log_sd)
    fit = model.fit()
    print(f"{fit.llf - loglik:.1e}, {np.abs((fit.params - estimates) / fit.bse).max():.4f} SE")
    assert fit.llf == pytest.approx(loglik, abs=1e-4)
    assert_allclose((fit.params - estimates) / fit.bse, 0, atol=0.005)
