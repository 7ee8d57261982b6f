need_core()
api <- california()
stratified <- survey::svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = api$apistrat)
clustered <- survey::svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = api$apiclus1)
two_stage <- survey::svydesign(~dnum + snum, fpc = ~fpc1 + fpc2, data = api$apiclus2)
totals <- data.frame(stype = c("E", "H", "M"), Freq = c(4421, 755, 1018))

expect_as_survey <- function(design) {
  expected <- survey::svyby(~api00, ~awards, design, survey::svymean, deff = TRUE)
  found <- direct(~api00, design, by = ~awards)
  testthat::expect_equal(found$estimate, expected$api00, tolerance = 1e-8)
  testthat::expect_equal(found$sd, expected$se, tolerance = 1e-8)
  testthat::expect_equal(found$deff, expected$DEff.api00, tolerance = 1e-8)
}

test_that("direct() reproduces survey on its designs", {
  expect_as_survey(stratified)
  expect_as_survey(clustered)
  expect_as_survey(two_stage)
  expect_as_survey(survey::svydesign(~dnum + snum, weights = ~pw, data = api$apiclus2))
  expect_as_survey(survey::svydesign(~dnum, strata = ~stype, weights = ~pw, data = api$apistrat, nest = TRUE))
  expect_as_survey(subset(stratified, stype != "H"))
  expect_as_survey(update(stratified, design_weight = 1, Design_Stratum = 1))
})

test_that("direct() reproduces survey on replicate designs, calibrated or subset", {
  set.seed(1)
  jackknife <- survey::as.svrepdesign(clustered)
  expect_as_survey(jackknife)
  expect_as_survey(survey::postStratify(jackknife, ~stype, totals))
  expect_as_survey(survey::as.svrepdesign(stratified, type = "JKn", mse = TRUE))
  expect_as_survey(subset(survey::as.svrepdesign(stratified, type = "bootstrap", replicates = 20), api00 > 600))
  expected <- survey::svyquantile(~api00, jackknife, 0.5)$api00
  found <- direct(~api00, jackknife, statistics = "median", df = "design")
  expect_equal(unlist(found[c("estimate", "lower", "upper", "sd")]), expected[1, ], ignore_attr = TRUE)
})

test_that("direct() reproduces survey on subsets that lose units", {
  expect_as_survey(subset(stratified, api00 > 600))
  expect_as_survey(subset(two_stage, api00 > 700))
  part <- subset(two_stage, api00 > 700 & stype == "E")
  expected <- survey::svytotal(~api00, part)
  found <- expect_silent(direct(~api00, part, statistics = "total", df = "design"))
  expect_equal(c(found$lower, found$upper), as.vector(confint(expected, df = survey::degf(part))))
  type <- "E"
  expect_equal(direct(~api00, two_stage, statistics = "total", df = "design", where = ~api00 > 700 & stype %in% type),
               found)
  expect_equal(direct(~api00, subset(two_stage, api00 > 700), statistics = "total", df = "design",
                      where = "stype == 'E'"), found)
})

test_that("direct() reproduces survey on calibrated designs", {
  by_type <- survey::postStratify(two_stage, ~stype, totals)
  expect_as_survey(by_type)
  expect_as_survey(subset(by_type, api00 > 600))
  expect_as_survey(survey::postStratify(subset(two_stage, api00 > 600), ~stype, totals))
  expect_as_survey(survey::postStratify(subset(by_type, api00 > 600), ~stype, totals))
  met <- data.frame(sch.wide = c("No", "Yes"), Freq = c(1072, 5122))
  expect_as_survey(survey::rake(by_type, list(~stype, ~sch.wide), list(totals, met)))
  known <- c(6194, 755, 1018, 3914069)
  expect_as_survey(survey::calibrate(clustered, ~stype + api99, known, calfun = "logit", bounds = c(0.2, 4)))
  expect_as_survey(survey::calibrate(stratified, ~stype + api99, known, sparse = TRUE))
  expect_equal(expect_silent(direct(~stype, by_type, statistics = "total"))$sd, c(0, 0, 0))
  for (design in list(clustered, survey::as.svrepdesign(clustered))) {
    stretched <- survey::calibrate(design, ~stype + api99, known * c(1, 1, 1, 1.15))
    expect_lt(min(weights(stretched, "sampling")), 0)
    expect_as_survey(stretched)
  }
})

test_that("direct() compares domains as svycontrast() does", {
  for (design in list(subset(two_stage, api00 > 600), survey::postStratify(clustered, ~stype, totals))) {
    means <- survey::svyglm(api00 ~ 0 + awards, design)
    expected <- survey::svycontrast(means, quote(awardsYes / awardsNo))
    found <- direct(~api00, design, by = ~awards, reference = c(awards = "No"), ratio = TRUE)
    expect_equal(c(found$estimate, found$sd), c(coef(expected), survey::SE(expected)), ignore_attr = TRUE)
  }
})

test_that("direct() takes a replicate design's own degf", {
  design <- survey::as.svrepdesign(clustered)
  design$degf <- structure(5, "set-by-user" = TRUE)
  expected <- confint(survey::svyby(~api00, ~awards, design, survey::svymean), df = 5)
  for (df in c("design", "domain")) {
    found <- direct(~api00, design, by = ~awards, df = df)
    expect_equal(cbind(found$lower, found$upper), expected, ignore_attr = TRUE)
  }
  expect_equal(found$df, c(5, 5))
  share <- direct(~api00, design, statistics = "below:600", interval = "beta")
  expect_equal(c(share$lower, share$upper), as.vector(confint(survey::svyciprop(~I(api00 < 600), design, "beta"))))
})

test_that("the groups of group_by() are domains", {
  design <- stratified
  design$variables <- structure(design$variables, class = c("grouped_df", "data.frame"),
                                groups = data.frame(awards = c("No", "Yes"), .rows = NA))
  expect_equal(direct(~api00, design, by = ~stype), direct(~api00, stratified, by = ~awards + stype))
  expect_equal(direct(~api00, design$variables), direct(~api00, api$apistrat, by = ~awards))
  expect_warning(quietly(survdp(api00 ~ 1, design, 6194, model = "normal", draws = 200, rng = 1)), "group_by")
})

test_that("direct() reproduces srvyr", {
  skip_if_not_installed("srvyr")
  srvyr <- sapply(getNamespaceExports("srvyr"), getExportedValue, ns = "srvyr")
  jackknife <- survey::as.svrepdesign(clustered)
  for (design in list(two_stage, jackknife, survey::postStratify(clustered, ~stype, totals))) {
    part <- srvyr$filter(srvyr$as_survey(design), api00 > 600)
    expected <- srvyr$summarise(srvyr$group_by(part, awards), y = srvyr$survey_mean(api00))
    found <- direct(~api00, srvyr$group_by(part, awards))
    expect_equal(found[c("awards", "estimate", "sd")], as.data.frame(expected), ignore_attr = TRUE)
    expect_equal(direct(~api00, srvyr$group_by(part, srvyr$interact(awards, high = api00 > 700))),
                 direct(~api00, srvyr$mutate(part, high = api00 > 700), by = ~awards + high))
  }
})

test_that("direct() follows survey's options", {
  before <- options(survey.ultimate.cluster = TRUE, survey.lonely.psu = "fail")
  on.exit(options(before))
  expect_as_survey(two_stage)
  options(survey.ultimate.cluster = 1)
  expect_as_survey(two_stage)
  lonely <- survey::svydesign(~1, strata = ~cname, weights = ~pw, data = api$apistrat)
  expect_error(direct(~api00, lonely), "only one PSU")
  options(survey.lonely.psu = "remove")
  expect_as_survey(lonely)
})

test_that("direct() refuses what it cannot honour", {
  expect_error(direct(~api00, subset(stratified, api00 < 0)), "no rows")
  expect_error(direct(~api00, stratified, where = ~api00), "TRUE or FALSE")
  expect_error(direct(~api00, survey::as.svrepdesign(clustered), fay = 0.5), "already gives 'fay'")
  expect_error(direct(~api00, survey::svydesign(~1, fpc = ~I(1 / pw), data = api$apistrat, pps = "brewer")), "PPS")
  expect_error(direct(~api00, stratified, weights = ~pw), "already gives 'weights'")
  expect_error(direct(~api00, stratified, statistics = "median", engine = "R"), "is for Python")
  deep <- survey::svydesign(~dnum + snum, strata = ~one + stype, fpc = ~fpc + many,
                            data = transform(api$apiclus1, one = 1, many = 500))
  expect_error(direct(~api00, deep), "strata at stage 2")
})

test_that("compare_direct() takes a design", {
  fit <- quietly(survdp(api00 ~ 1, stratified, table(api$apipop$stype), ~stype, "normal", draws = 200, rng = 1))
  found <- compare_direct(fit, by = ~1, data = stratified)
  expect_equal(found$direct_sd, as.vector(survey::SE(survey::svymean(~api00, stratified))), tolerance = 1e-8)
  expect_identical(found$estimate, predict(fit, by = ~1)$estimate)
})

test_that("a model takes a design's variables and weights", {
  design <- survey::svydesign(~1, weights = ~w, data = people)
  expect_equal(draws(quick_fit(design)), draws(quick_fit(weights = ~w)))
  expect_false(isTRUE(all.equal(draws(quick_fit(design)), draws(quick_fit()))))
  expect_identical(draws(quick_fit(design, weights = NA)), draws(quick_fit()))
  expect_equal(draws(quick_fit(design[people$y > 9, , drop = FALSE])),
               draws(quick_fit(people[people$y > 9, ], weights = ~w)))
})

test_that("a model warns of what it leaves out of a design", {
  by_town <- survey::svydesign(~town, weights = ~w, data = people)
  expect_silent(quick_fit(by_town))
  expect_warning(fit <- quietly(fit_categorical(~vote, survey::as.svrepdesign(by_town), 200, draws = 200, rng = 1)),
                 "replicate weights are not used", class = "survdp_data_warning")
  expect_output(print(load_fit(save_fit(fit, tempfile()))), "The design's replicate")
  by_home <- survey::svydesign(~home, weights = ~w, data = transform(people, home = town == town[1]))
  expect_warning(quietly(fit_categorical(~vote, by_home, towns, ~town, draws = 200, rng = 1)),
                 "clusters \\(home\\) are not a level")
})

test_that("a model takes a design's clusters and strata", {
  homes <- transform(people, home = rep(1:9, each = 2), side = rep(c("east", "west"), c(10, 8)))
  design <- survey::svydesign(~home, strata = ~side, weights = ~w, data = homes)
  fit <- quick_fit(design)
  expect_equal(draws(fit), draws(quick_fit(homes, weights = ~w, clusters = ~home, strata = ~side)))
  expect_equal(draws(quick_fit(design, clusters = NA, strata = NA)), draws(quick_fit(weights = ~w)))
  expect_equal(compare_direct(fit, by = ~1)$direct_sd, as.vector(survey::SE(survey::svymean(~y, design))))
  within_towns <- survey::svydesign(~town + home, weights = ~w, data = homes)
  expect_equal(draws(quick_fit(within_towns)), draws(quick_fit(homes, weights = ~w, clusters = ~home)))
})

test_that("a model takes replicate weights, and the answers' model clusters", {
  homes <- transform(people, home = rep(1:9, each = 2))
  design <- survey::svydesign(~home, weights = ~w, data = homes)
  replicated <- survey::as.svrepdesign(design)
  expect_silent(fit <- quick_fit(replicated))
  expect_output(print(fit), "Clusters \\(in the replicates\\) +9,")
  expect_equal(compare_direct(fit, by = ~1)$direct_sd, as.vector(survey::SE(survey::svymean(~y, replicated))))
  expect_equal(draws(quick_fit(replicated, replicate_weights = NA)), draws(quick_fit(weights = ~w)))
  expect_output(print(quietly(fit_categorical(~vote, design, 200, draws = 200, rng = 1))), "Clusters \\(home\\) +9,")
})

test_that("the models of answers take a design's weights", {
  design <- survey::svydesign(~town, weights = ~w, data = people)
  answers <- function(data, ...) draws(quietly(fit_categorical(~vote, data, towns, ~town, draws = 200, rng = 1, ...)))
  expect_equal(answers(design), answers(people, weights = ~w))
  expect_false(isTRUE(all.equal(answers(design), answers(people))))
})
