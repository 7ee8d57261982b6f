need_core()
api <- california()
stratified <- survey::svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = api$apistrat)
clustered <- survey::svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = api$apiclus1)
two_stage <- survey::svydesign(~dnum + snum, fpc = ~fpc1 + fpc2, data = api$apiclus2)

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
  totals <- data.frame(stype = c("E", "H", "M"), Freq = c(4421, 755, 1018))
  expect_as_survey(jackknife)
  expect_as_survey(survey::postStratify(jackknife, ~stype, totals))
  expect_as_survey(survey::as.svrepdesign(stratified, type = "JKn", mse = TRUE))
  expect_as_survey(subset(survey::as.svrepdesign(stratified, type = "bootstrap", replicates = 20), api00 > 600))
  expected <- survey::svyquantile(~api00, jackknife, 0.5)$api00
  found <- direct(~api00, jackknife, statistics = "median", df = "design")
  expect_equal(unlist(found[c("estimate", "lower", "upper", "sd")]), expected[1, ], ignore_attr = TRUE)
})

test_that("direct() follows survey's options", {
  before <- options(survey.ultimate.cluster = TRUE, survey.lonely.psu = "fail")
  on.exit(options(before))
  expect_as_survey(two_stage)
  lonely <- survey::svydesign(~1, strata = ~cname, weights = ~pw, data = api$apistrat)
  expect_error(direct(~api00, lonely), "only one PSU")
  options(survey.lonely.psu = "remove")
  expect_as_survey(lonely)
})

test_that("direct() refuses what it cannot honour", {
  totals <- data.frame(stype = c("E", "H", "M"), Freq = c(4421, 755, 1018))
  expect_error(direct(~api00, survey::postStratify(clustered, ~stype, totals)), "calibration")
  expect_error(direct(~api00, survey::as.svrepdesign(clustered), fay = 0.5), "already gives 'fay'")
  expect_error(direct(~api00, survey::svydesign(~1, fpc = ~I(1 / pw), data = api$apistrat, pps = "brewer")), "PPS")
  expect_error(direct(~api00, subset(stratified, api00 > 600)), "whole design")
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
  expect_warning(quick_fit(survey::as.svrepdesign(by_town)), "replicate weights are not used")
  expect_warning(fit <- quietly(fit_categorical(~vote, by_town, 200, draws = 200, rng = 1)),
                 "clusters \\(town\\) are not a level", class = "survdp_data_warning")
  expect_output(print(load_fit(save_fit(fit, tempfile()))), "The design's clusters")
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

test_that("the models of answers take a design's weights", {
  design <- survey::svydesign(~town, weights = ~w, data = people)
  answers <- function(data, ...) draws(quietly(fit_categorical(~vote, data, towns, ~town, draws = 200, rng = 1, ...)))
  expect_equal(answers(design), answers(people, weights = ~w))
  expect_false(isTRUE(all.equal(answers(design), answers(people))))
})
