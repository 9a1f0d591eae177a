# A design for in-r.yaml. It draws one dataset, and writes its visits and its subjects.
arguments <- commandArgs(trailingOnly = TRUE)
set.seed(as.integer(arguments[1]))
n <- as.integer(arguments[4])
association <- as.numeric(arguments[5])

arm <- rbinom(n, 1, 0.5)
level <- rnorm(n)
death <- rexp(n, exp(-1.5 - 0.5 * arm + association * level))
subjects <- data.frame(id = 1:n, time = pmin(death, 4), event = as.integer(death < 4), arm = arm)

visits <- expand.grid(time = 0:3, id = 1:n)
visits$y <- level[visits$id] + 0.2 * visits$time + rnorm(nrow(visits))
visits <- visits[visits$time < death[visits$id], ]

write.csv(visits, arguments[2], row.names = FALSE)
write.csv(subjects, arguments[3], row.names = FALSE)
