# Rscript peers.R PACKAGE PROBLEM FILE prints the package's version, and the CPU seconds of one fit.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
suppressMessages(library(package, character.only = TRUE))
visits <- read.csv(arguments[3])
set.seed(1)

fits <- list(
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
  )
)
took <- system.time(fits[[paste(package, arguments[2], sep = ".")]]())
cat("\n", format(packageVersion(package)), took[["user.self"]] + took[["sys.self"]], "\n")
