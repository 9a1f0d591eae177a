"""The Cox and Kaplan-Meier comparators against R's survival package, on tied times."""

import json
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmsim
from tests import general_cases, support

pytestmark = pytest.mark.filterwarnings("ignore:Event times are heavily tied")
TIMES = [2, 5, 9]
SCRIPT = """
library(survival)
pbc <- read.csv("pbc.csv"); rows <- read.csv("rows.csv"); times <- c(2, 5, 9)
found <- list()
numbers <- function(fit) list(estimate = coef(fit), robust = sqrt(diag(fit$var)),
  observed = sqrt(diag(fit$naive.var)), loglik = fit$loglik[2])
for (ties in c("breslow", "efron")) {
  model <- Surv(years, status == 2) ~ age + trt + edema
  plain <- coxph(model, pbc, ties = ties)
  curves <- lapply(0:1, function(arm) survfit(plain, transform(pbc, trt = arm)))
  one <- survfit(plain, data.frame(age = 60, trt = 1, edema = 0.5), conf.type = "log-log")
  at <- summary(one, times)
  found[[ties]] <- list(
    plain = numbers(coxph(model, pbc, ties = ties, robust = TRUE)),
    rows = numbers(coxph(Surv(start, time, event == 1) ~ x + on + strata(centre), rows,
      ties = ties, cluster = id)),
    varying = numbers(coxph(Surv(years, status == 2) ~ age + edema + tt(edema), pbc, ties = ties,
      tt = function(x, t, ...) x * log(t), cluster = id)),
    survival = unlist(lapply(curves, function(own) rowMeans(summary(own, times)$surv))),
    rmst = sapply(curves, function(own) mean(summary(own, rmean = 9)$table[, "rmean"])),
    one = list(estimate = at$surv, std_error = at$std.err, ci_low = at$lower, ci_high = at$upper))
}
km <- survfit(Surv(years, status == 2) ~ trt, pbc, conf.type = "log-log")
at <- summary(km, times); means <- summary(km, rmean = 9)$table
found$km <- list(estimate = at$surv, std_error = at$std.err, ci_low = at$lower, ci_high = at$upper)
found$km_rmst <- list(estimate = means[, "rmean"], std_error = means[, "se(rmean)"])
at <- summary(survfit(Surv(years, factor(status)) ~ trt, pbc), times)
found$aalen_johansen <- list(estimate = at$pstate[, 2], std_error = at$std.err[, 2])
jsonlite::write_json(found, "found.json", digits = NA)
"""


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    support.needs_program("Rscript")
    folder = tmp_path_factory.mktemp("r")
    pbc = jmsim.load_dataset("pbc").groupby("id").head(1)
    pbc = pbc.assign(years=np.ceil(pbc["years"] * 4) / 4)
    _, rows = general_cases.design(entry={"distribution": "exponential", "rate": 2}).simulate(1)
    is_last = ~rows["id"].duplicated(keep="last")
    rows["time"] = rows["time"].mask(is_last, np.ceil(rows["time"] * 4) / 4)
    pbc.to_csv(folder / "pbc.csv")
    rows.to_csv(folder / "rows.csv")
    subprocess.run(["Rscript", "-e", SCRIPT], cwd=folder, check=True)
    return pbc, rows, json.loads((folder / "found.json").read_text())


def assert_table(ours, theirs, rtol=1e-5):
    for column, values in theirs.items():
        assert_allclose(ours[column], values, rtol=rtol, err_msg=column)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_estimates_and_both_kinds_of_standard_error(case, ties):
    pbc, rows, found = case
    models = {
        "plain": (pbc, "Surv(years, status == 2) ~ age + trt + edema"),
        "rows": (rows, "Surv(start, time, event == 1) ~ x + on + strata(centre)"),
        "varying": (pbc, "Surv(years, status == 2) ~ age + edema + edema:tt(log(time))"),
    }
    for name, (data, survival) in models.items():
        theirs = found[ties][name]
        for se in ("observed", "robust"):
            options = {"se": se, "ties": ties}
            fit = support.comparator("cox", data, None, survival=survival, fit=options)
            assert_allclose(fit.params, theirs["estimate"], rtol=1e-4, err_msg=name)
            assert_allclose(fit.bse, theirs[se], rtol=1e-4, err_msg=f"{name}, {se}")
            assert_allclose(fit.llf, theirs["loglik"], atol=1e-4)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_standardised_curves(case, ties):
    pbc, _, found = case
    survival = "Surv(years, status == 2) ~ age + trt + edema"
    fit = support.comparator("cox", pbc, None, survival=survival, fit={"ties": ties})
    assert_table(fit.marginal("survival", TIMES, "trt"), {"estimate": found[ties]["survival"]})
    assert_table(fit.marginal("rmst", 9, "trt"), {"estimate": found[ties]["rmst"]})
    one = fit.marginal("survival", TIMES, set={"age": 60, "trt": 1, "edema": 0.5})
    assert_table(one, found[ties]["one"], rtol=1e-4)


def test_kaplan_meier_and_aalen_johansen(case):
    pbc, _, found = case
    fit = support.comparator("kaplan-meier", pbc, None, survival="Surv(years, status == 2) ~ trt")
    assert_table(fit.marginal("survival", TIMES, "trt"), found["km"])
    assert_table(fit.marginal("rmst", 9, "trt"), found["km_rmst"])
    causes = {f"cause {code}": f"Surv(years, status == {code}) ~ trt" for code in (1, 2)}
    both = support.comparator("kaplan-meier", pbc, None, survival=causes)
    ours = both.marginal("incidence", TIMES, "trt", cause="cause 1")
    assert_allclose(ours["estimate"], found["aalen_johansen"]["estimate"], atol=1e-9)
    assert_allclose(ours["std_error"], found["aalen_johansen"]["std_error"], rtol=0.01)
