"""Recurrent events and transitions against R's survival package, on its own real datasets.

They are `cgd` (Fleming and Harrington 1991), `bladder1` and `bladder2` (Wei, Lin and Weissfeld
1989), and `mgus2` (Kyle et al. 2002). R writes them out, so none is kept here.
"""

import json
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmsim
from tests import support

pytestmark = pytest.mark.filterwarnings("ignore:Event times are heavily tied")
SCRIPT = """
library(survival)
numbers <- function(fit) list(estimate = unname(coef(fit)), robust = sqrt(diag(fit$var)),
  observed = sqrt(diag(fit$naive.var)), loglik = fit$loglik[2])
bladder1 <- subset(bladder1, stop > start)

# As in the package's vignette: a progression on the day of death comes just before it.
ptime <- with(mgus2, ifelse(ptime == futime & pstat == 1, ptime - 0.1, ptime))
mgus <- tmerge(mgus2[c("id", "age", "sex")], mgus2[c("id", "futime", "death", "pstat")], id = id,
  death = event(futime, death), pcm = event(ptime, pstat), ill = tdc(ifelse(pstat, ptime, NA)))
mgus$event <- factor(with(mgus, ifelse(death, 2, pcm)), 0:2, c("censor", "pcm", "death"))
mgus$istate <- survcheck(Surv(tstart, tstop, event) ~ 1, mgus, id = id)$istate
by_transition <- rbind(
  transform(subset(mgus, !ill), to = 1, status = pcm),
  transform(subset(mgus, !ill), to = 2, status = death),
  transform(subset(mgus, ill == 1), to = 3, status = death))

found <- list()
for (ties in c("breslow", "efron")) {
  robust <- function(model, data) numbers(coxph(model, data, ties = ties, cluster = id))
  stacked <- function(times) {
    fit <- robust(as.formula(paste(times, "~ strata(to) / (age + sex)")), by_transition)
    c(lapply(fit[1:3], function(own) own[c(1, 4, 2, 5, 3, 6)]), fit[4])
  }
  found[[ties]] <- list(
    calendar = robust(Surv(tstart, tstop, status) ~ treat + age + steroids, cgd),
    gap = robust(Surv(tstop - tstart, status) ~ treat + age, cgd),
    count = robust(Surv(tstart, tstop, status) ~ treat + I(enum - 1), cgd),
    by_count = robust(Surv(stop - start, event) ~ rx + number + strata(enum), bladder2),
    terminal = robust(Surv(start, stop, status == 1) ~ treatment + number, bladder1),
    states = stacked("Surv(tstart, tstop, status)"),
    reset = stacked("Surv(tstop - tstart, status)"))
}
# R's own multi-state form, which has Breslow's rule for ties.
found$breslow$states <- numbers(coxph(Surv(tstart, tstop, event) ~ age + sex, mgus,
  ties = "breslow", id = id, robust = TRUE))
gap <- survfit(coxph(Surv(tstop - tstart, status) ~ age, cgd, ties = "breslow"),
  data.frame(age = 0))
found$gap_baseline <- list(time = gap$time[gap$n.event > 0], cumhaz = gap$cumhaz[gap$n.event > 0])
found$table <- unclass(survcheck(Surv(tstart, tstop, event) ~ 1, mgus, id = id)$transitions)

# A death is known only to the year. Some are exact, and those of the first year left-censored.
mgus2$left <- with(mgus2, ifelse(death & id %% 5, 12 * ceiling(futime / 12) - 12, futime))
mgus2$right <- with(mgus2, ifelse(death, ifelse(id %% 5, left + 12, futime), NA))
mgus2$left[mgus2$left == 0] <- NA
fit <- survreg(Surv(left, right, type = "interval2") ~ age + sex, mgus2)
found$survreg <- list(loglik = fit$loglik[2], estimate = unname(c(-coef(fit), 1) / fit$scale))

for (name in c("cgd", "bladder1", "bladder2", "mgus", "mgus2"))
  write.csv(get(name), paste0(name, ".csv"), row.names = FALSE)
jsonlite::write_json(found, "found.json", digits = NA, auto_unbox = TRUE)
"""

INFECTIONS = "Surv(tstart, tstop, status) ~ treat"
STATES = {
    "survival": {
        "pcm": "Surv(tstart, tstop, event == 'pcm') ~ age + sex",
        "death": "Surv(tstart, tstop, event == 'death') ~ age + sex",
        "later_death": "Surv(tstart, tstop, event == 'death') ~ age + sex",
    },
    "transitions": {"pcm": "mgus -> pcm", "death": "mgus -> death", "later_death": "pcm -> death"},
}
MODELS = {
    "calendar": ("cgd", {"survival": f"{INFECTIONS} + age + steroids", "recurrent": "calendar"}),
    "gap": ("cgd", {"survival": f"{INFECTIONS} + age", "recurrent": "gap"}),
    "count": ("cgd", {"survival": f"{INFECTIONS} + previous", "recurrent": "calendar"}),
    "by_count": (
        "bladder2",
        {
            "survival": "Surv(start, stop, event) ~ rx + number + strata(previous)",
            "recurrent": "gap",
        },
    ),
    "terminal": (
        "bladder1",
        {
            "survival": "Surv(start, stop, status == 1) ~ treatment + number",
            "recurrent": "calendar",
        },
    ),
    "states": ("mgus", STATES),
    "reset": ("mgus", STATES | {"clock": "reset"}),
}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    support.needs_program("Rscript")
    folder = tmp_path_factory.mktemp("r")
    subprocess.run(["Rscript", "-e", SCRIPT], cwd=folder, check=True)
    return folder, json.loads((folder / "found.json").read_text())


def assert_as_in_r(fit, theirs, se, rtol):
    gaps = np.abs(fit.params.to_numpy() - theirs["estimate"]) / theirs[se]
    print(f"{gaps.max():.1e} SE, SEs {np.abs(fit.bse / theirs[se] - 1).max():.1e}")
    assert gaps.max() < rtol
    assert_allclose(fit.bse, theirs[se], rtol=rtol)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("name", MODELS)
def test_the_cox_model_is_coxph(case, name, ties):
    folder, found = case
    dataset, settings = MODELS[name]
    for se in ("observed", "robust"):
        options = {"se": se, "ties": ties}
        fit = support.comparator("cox", folder / f"{dataset}.csv", None, **settings, fit=options)
        assert_as_in_r(fit, found[ties][name], se, rtol=2e-4)
        assert fit.llf == pytest.approx(found[ties][name]["loglik"], abs=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_so_is_the_joint_model_with_no_marker_and_no_frailty(case, name):
    folder, found = case
    dataset, settings = MODELS[name]
    model = jmsim.JointModel(folder / f"{dataset}.csv", **settings, frailty=False)
    for se in ("observed", "robust"):
        assert_as_in_r(model.fit(se), found["breslow"][name], se, rtol=2e-3)


def test_recurrent_events_have_robust_errors_by_default(case):
    folder, found = case
    fit = support.comparator("cox", folder / "cgd.csv", None, **MODELS["calendar"][1])
    assert_as_in_r(fit, found["breslow"]["calendar"], "robust", rtol=2e-4)


@pytest.mark.parametrize("model", ["cox", "joint"])
def test_the_baseline_is_on_the_gap_times(case, model):
    folder, found = case
    settings = {"survival": "Surv(tstart, tstop, status) ~ age", "recurrent": "gap"}
    settings |= {"frailty": False} if model == "joint" else {}
    table = support.comparator(model, folder / "cgd.csv", None, **settings).baseline_hazard()
    assert_allclose(table["time"], found["gap_baseline"]["time"])
    assert_allclose(table["cumulative_hazard"], found["gap_baseline"]["cumhaz"], rtol=1e-4)


def test_the_table_of_transitions_is_survchecks(case):
    folder, found = case
    fit = support.comparator("cox", folder / "mgus.csv", None, **STATES)
    _, *rows = fit.summary().facts["Transitions"].splitlines()
    assert [list(map(int, row.split()[1:])) for row in rows] == found["table"][:2]


def test_a_weibull_model_of_intervals_is_survreg(case):
    folder, found = case
    survival = "Surv(left, right, type = 'interval2') ~ age + sex"
    mgus2 = pd.read_csv(folder / "mgus2.csv")
    fit = jmsim.JointModel(mgus2, survival=survival, baseline="weibull").fit()
    names = ["baseline:log_rate", "survival:age", "survival:sex[M]", "baseline:shape"]
    gaps = (fit.params[names] - found["survreg"]["estimate"]) / fit.bse[names]
    assert gaps.abs().max() < 0.01
    assert fit.llf == pytest.approx(found["survreg"]["loglik"], abs=0.01)
