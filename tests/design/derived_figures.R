# Writes schools.csv, with simulated plausible values and replicate weights, and what survey and mitools make of it.
options(survey.lonely.psu = "fail", survey.use_rcpp = TRUE)
data(api)
set.seed(1)
schools <- apiclus2[c("dnum", "snum", "fpc1", "fpc2", "stype", "awards", "api00", "api99", "meals")]
schools$kind <- replace(as.character(schools$stype), schools$meals > 70, NA)
for (i in 1:3) {
  schools[[paste0("pv", i)]] <- schools$api00 + rnorm(126, 0, 90)
  schools[[paste0("level", i)]] <- cut(schools[[paste0("pv", i)]], c(-Inf, 600, Inf), c("low", "pass"))
}
design <- svydesign(~dnum + snum, fpc = ~fpc1 + fpc2, data = schools)
typed <- postStratify(design, ~stype, data.frame(stype = c("E", "H", "M"), Freq = c(4421, 755, 1018)))
stretched <- calibrate(design, ~stype + api99, c(6194, 755, 1018, 4.9e6))
stopifnot(min(weights(stretched)) < 0)
schools <- cbind(schools, base = weights(design), typed = weights(typed), stretched = weights(stretched))
# The weights of the schools with the lowest scores are 0 in the full sample alone.
schools$w <- weights(design) * (schools$api00 > 500)
repeated <- weights(design) * matrix(sample(c(0.3, 1, 1.7), 126 * 12, TRUE), 126)
replicated <- svrepdesign(data = schools, repweights = repeated, weights = ~w, type = "ACS", mse = TRUE)
write.csv(cbind(schools, r = repeated), "schools.csv", row.names = FALSE, na = "")

row <- function(x, df = Inf) {
  estimate <- as.vector(coef(x))
  sd <- as.vector(unlist(SE(x)))
  data.frame(estimate, sd, lower = estimate - qt(0.975, df) * sd, upper = estimate + qt(0.975, df) * sd)
}
pooled <- function(columns, f, df = Inf) {
  x <- mitools::MIcombine(lapply(paste0("~", columns, 1:3), function(text) f(as.formula(text))), df.complete = df)
  row(x, x$df)
}
joint <- function(design, y = ~api00, f = svymean, by = ~stype) svyby(y, by, design, f, covmat = TRUE)
against <- function(x, ratio = FALSE) {
  svycontrast(x, if (ratio) list(quote(H / E), quote(M / E)) else list(c(-1, 1, 0), c(-1, 0, 1)))
}
part <- subset(design, api00 > 700 & stype != "M")
found <- list(
  where = row(svyby(~api00, ~awards, part, svytotal), degf(part)),
  where_undefined = row(svymean(~api00, subset(design, kind != "E"))),
  missing_labels = row(svyby(~api00, ~kind, design, svymean)),
  poststratified = row(svyby(~api00, ~awards, subset(typed, api00 > 600), svytotal)),
  regression = row(svyby(~api00, ~awards, calibrate(
    design, ~stype + api99, colSums(weights(design) * model.matrix(~stype + api99, schools))
  ), svymean)),
  negative = row(svymean(~api00, stretched))["estimate"],
  weight_in_replicates_only = row(svyby(~api00, ~awards, replicated, svymean)),
  total_in_replicates_only = row(svytotal(~api00, replicated)),
  differences = row(against(joint(design))),
  ratios_of_totals = row(against(joint(design, f = svytotal), TRUE)),
  replicated_ratios = row(against(joint(replicated), TRUE)),
  calibrated_differences = row(svyglm(api00 ~ stype, typed))[-1, ],
  differences_within = row(svycontrast(joint(design, by = ~awards + stype), lapply(1:3, function(i) {
    replace(numeric(6), 2 * i - 1:0, c(-1, 1))
  }))),
  plausible = pooled("pv", function(y) svyby(y, ~stype, design, svymean)),
  plausible_df = pooled("pv", function(y) svytotal(y, design), degf(design)),
  plausible_replicated = pooled("pv", function(y) svymean(y, replicated)),
  plausible_levels = pooled("level", function(y) svymean(y, design)),
  plausible_differences = pooled("pv", function(y) against(joint(design, y)))
)
for (name in names(found)) write.csv(found[[name]], paste0(name, ".out"), row.names = FALSE)
