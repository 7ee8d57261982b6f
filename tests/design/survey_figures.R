# Writes, into the working folder, samples with replicate weights and what survey and laeken make of them.
suppressMessages(library(survey))
data(api)
set.seed(1)
options(warn = -1)

# survey's own rule returns the second smallest value where the smallest holds more than p of the weight.
first_to_reach <- function(x, w, p) sort(x)[which(cumsum(w[order(x)]) / sum(w) >= p - 1e-12)[1]]

figures <- function(name, design) {
  table <- design$variables[c("enroll", "awards")]
  table$w <- weights(design, "sampling")
  replicated <- inherits(design, "svyrep.design")
  if (replicated) table <- cbind(table, r = unname(weights(design, "analysis")))
  write.csv(table, paste0(name, ".csv"), row.names = FALSE)
  design <- design[!is.na(design$variables$enroll), ]
  rows <- lapply(c("No", "Yes"), function(domain) {
    part <- design[design$variables$awards == domain, ]
    row <- function(statistic, estimate, sd = NA, bounds = c(NA, NA), deff = NA) {
      data.frame(awards = domain, statistic, estimate = c(estimate), sd = c(sd), lower = bounds[1],
                 upper = bounds[2], deff = c(deff))
    }
    linear <- function(statistic, x) row(statistic, coef(x), SE(x), confint(x, df = degf(part)), deff(x))
    percentile <- function(p) {
      x <- svyquantile(~enroll, part, p, qrule = first_to_reach)$enroll
      row(paste0("q", 100 * p), x[1], x[4], x[2:3])
    }
    proportion <- function(interval, method) {
      x <- svyciprop(~I(enroll < 400), part, method = method)
      row(interval, as.vector(x), SE(x), confint(x))
    }
    indicator <- function(statistic, f) {
      inside <- design$variables$awards == domain
      theta <- function(w, data) f(data$enroll[w != 0], w[w != 0], inside[w != 0])
      if (!replicated) return(row(statistic, theta(weights(design), design$variables)))
      x <- withReplicates(design, theta)
      row(statistic, coef(x), SE(x))
    }
    variance <- svyvar(~enroll, part)
    # laeken takes the next value where the weight hits a quantile's probability exactly. This breaks such ties.
    nudged <- function(y, w) w * (1 + 1e-12 * (y == min(y)) * sum(w) / sum(w[y == min(y)]))
    rbind(
      linear("mean", svymean(~enroll, part, deff = TRUE)), linear("total", svytotal(~enroll, part, deff = TRUE)),
      percentile(0.05), percentile(0.5), percentile(0.85), proportion("beta", "beta"),
      if (!replicated) proportion("logit", "xlogit"),
      if (packageVersion("survey") >= "4.5") proportion("wilson", "wilson"),
      row("sd", sqrt(coef(variance)), if (replicated) NA else SE(variance) / 2 / sqrt(coef(variance))),
      indicator("gini", function(y, w, i) laeken::gini(y[i], w[i])$value / 100),
      indicator("quintile_share", function(y, w, i) laeken::qsr(y[i], nudged(y[i], w[i]))$value),
      indicator("below:60%median", function(y, w, i) {
        laeken::arpr(y[i], w[i], threshold = laeken::arpt(y, nudged(y, w)))$value / 100
      })
    )
  })
  write.csv(do.call(rbind, rows), paste0(name, ".out"), row.names = FALSE)
}

figures("apistrat", svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = apistrat))
figures("apiclus2", svydesign(~dnum + snum, fpc = ~fpc1 + fpc2, data = apiclus2))

stratified <- svydesign(~1, strata = ~stype, weights = ~pw, data = apistrat)
paired <- svydesign(~psu, strata = ~pair, weights = ~pw,
                    data = transform(apistrat, psu = seq_len(200) %% 30, pair = seq_len(200) %% 15))
figures("jk1", as.svrepdesign(svydesign(~dnum, weights = ~pw, data = apiclus1), type = "JK1"))
figures("jkn", as.svrepdesign(svydesign(~group, strata = ~stype, weights = ~pw, nest = TRUE,
                                        data = transform(apistrat, group = snum %% ifelse(stype == "E", 9, 5)))))
figures("brr", as.svrepdesign(paired, type = "BRR"))
figures("fay", as.svrepdesign(paired, type = "Fay", fay.rho = 0.3, mse = TRUE))
figures("bootstrap", as.svrepdesign(stratified, type = "subbootstrap", replicates = 25))

signs <- 2 * hadamard(15) - 1
factors <- 1 + 2^-1.5 * (signs[2 + 0:199 %% 15, ] - signs[2 + 1:200 %% 15, ])
for (type in c("successive-difference", "ACS", "JK2")) {
  figures(tolower(type), svrepdesign(data = apistrat, repweights = factors * apistrat$pw, weights = ~pw,
                                     type = type, mse = type == "ACS"))
}
