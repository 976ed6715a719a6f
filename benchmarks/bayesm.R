# bayesm's pooled multivariate probit. Arguments: a folder with y.bin and x.bin, and the sizes.
library(bayesm)
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
n <- as.integer(arguments[2]); p <- as.integer(arguments[3]); k <- as.integer(arguments[4])
y <- readBin(file.path(folder, "y.bin"), "double", n * p)
x <- matrix(readBin(file.path(folder, "x.bin"), "double", n * p * k), ncol = k, byrow = TRUE)
set.seed(0)
mcmc <- list(R = as.integer(arguments[5]), nprint = 0)
seconds <- system.time(fit <- rmvpGibbs(Data = list(p = p, y = y, X = x), Mcmc = mcmc))[["elapsed"]]
writeBin(c(seconds, t(cbind(fit$betadraw, fit$sigmadraw))), file.path(folder, "draws.bin"))
