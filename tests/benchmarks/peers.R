# Rscript peers.R PACKAGE PROBLEM FILE prints the package's version, and the CPU seconds of one fit.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
suppressMessages(library(package, character.only = TRUE))
visits <- read.csv(arguments[3])
set.seed(1)

subjects <- visits[!duplicated(visits$id), ]
on_aids <- function(method) {
  markers <- lme(cd4 ~ time + time:drug, visits, ~ time | id)
  cox <- coxph(Surv(survtime, status) ~ drug, subjects, x = TRUE)
  jointModel(markers, cox, timeVar = "time", method = method)
}

fits <- list(
  JM.aids_weibull = function() on_aids("weibull-PH-aGH"),
  JM.aids_piecewise = function() on_aids("piecewise-PH-aGH"),
  JM.aids_spline = function() on_aids("spline-PH-aGH"),
  JM.pbc_value_slope = function() {
    markers <- lme(
      log_bilirubin ~ ns(time, knots = 2, Boundary.knots = c(0, 14)), visits,
      ~ ns(time, knots = 2, Boundary.knots = c(0, 14)) | id, control = list(opt = "optim")
    )
    cox <- coxph(Surv(survtime, status) ~ drug + age, subjects, x = TRUE)
    slope <- ~ 0 + dns(time, knots = 2, Boundary.knots = c(0, 14))
    jointModel(
      markers, cox, timeVar = "time", method = "weibull-PH-aGH", parameterization = "both",
      derivForm = list(fixed = slope, indFixed = 2:3, random = slope, indRandom = 2:3)
    )
  },
  JM.pbc_competing = function() {
    markers <- lme(log_bilirubin ~ time + time:drug, visits, ~ time | id)
    subjects$outcome <- factor(subjects$status)
    rows <- crLong(subjects, "outcome", censLevel = "0", nameStrata = "cause")
    cox <- coxph(Surv(survtime, status2) ~ (drug + age):cause + strata(cause), rows, x = TRUE)
    jointModel(
      markers, cox, timeVar = "time", method = "spline-PH-aGH", CompRisk = TRUE,
      interFact = list(value = ~ cause - 1, data = rows), knots = c(3, 6)
    )
  },
  FastJM.two_markers = function() mvjmcs(
    visits[c("id", "time", "y1", "y2", "x1", "x2")], subjects[c("id", "survtime", "status", "x1", "x2")],
    list(y1 ~ x1 + x2 + time, y2 ~ x1 + x2 + time), list(~ time | id, ~ 1 | id),
    Surv(survtime, status) ~ x1 + x2, control = list(opt = "optim", cpu.cores = 1)
  ),
  FastJM.location_scale = function() JMMLSM(
    subjects[c("id", "survtime", "status", "trt", "x")], visits[c("id", "time", "y", "trt")],
    y ~ time + time:trt, Surv(survtime, status) ~ trt + x, ~ trt, ~ time | id
  ),
  joineRML.bivariate = function() mjoint(
    list(y1 ~ time + x1 + x2, y2 ~ time + x1 + x2), list(~ time | id, ~ time | id),
    Surv(survtime, status) ~ x1 + x2, data = visits, timeVar = "time"
  ),
  joineRML.pbc = function() mjoint(
    list(y1 ~ time, y2 ~ time, y3 ~ time), list(~ time | id, ~ time | id, ~ time | id),
    Surv(survtime, status) ~ age, data = visits, timeVar = "time",
    control = list(tol0 = 0.001, burnin = 400)
  ),
  gmvjoint.bivariate = function() joint(
    list(y1 ~ time + x1 + x2 + (1 + time | id), y2 ~ time + x1 + x2 + (1 + time | id)),
    Surv(survtime, status) ~ x1 + x2, data = visits, family = list("gaussian", "gaussian")
  ),
  gmvjoint.pbc_joint = function() joint(
    list(log_bilirubin ~ time + drug + (1 + time | id), hepatomegaly ~ time + drug + (1 | id)),
    Surv(survtime, status) ~ drug + age, data = visits, family = list("gaussian", "binomial")
  )
)
took <- system.time(fits[[paste(package, gsub("-", "_", basename(arguments[2])), sep = ".")]]())
cat("\n", format(packageVersion(package)), took[["user.self"]] + took[["sys.self"]], "\n")
