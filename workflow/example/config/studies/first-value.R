# A method for in-r.yaml: Cox regression on the marker's first value. It takes a batch, which has a
# row for each dataset, and writes each one's estimates before it goes on to the next.
library(survival)
batch <- read.csv(commandArgs(trailingOnly = TRUE)[1])

for (k in seq_len(nrow(batch))) {
  set.seed(batch$seed[k]) # So that anything random does not depend on the other datasets.
  visits <- read.csv(batch$data[k])
  subjects <- merge(read.csv(batch$survival_data[k]), visits[visits$time == 0, c("id", "y")])
  fit <- coxph(Surv(time, event) ~ arm + y, data = subjects)
  estimates <- data.frame(
    parameter = c("survival:arm", "association:y:value"),
    estimate = coef(fit),
    std_error = sqrt(diag(vcov(fit)))
  )
  write.csv(estimates, batch$output[k], row.names = FALSE)
}
