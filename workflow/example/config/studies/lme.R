# A method for own-code.yaml. It reads one dataset, and writes a row for each parameter.
# Naming a parameter as the design's truth does gives it a bias and a coverage.
files <- commandArgs(trailingOnly = TRUE)
visits <- read.csv(files[1])

fit <- nlme::lme(y ~ time, random = ~ 1 | id, data = visits, method = "ML")

write.csv(
  data.frame(
    parameter = c("longitudinal:y:Intercept", "longitudinal:y:time", "residual:y:sigma2"),
    estimate = c(nlme::fixef(fit), fit$sigma^2),
    std_error = c(sqrt(diag(fit$varFix)), NA)
  ),
  files[2],
  row.names = FALSE
)
