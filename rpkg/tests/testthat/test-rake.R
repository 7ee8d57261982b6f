skip_if_not_installed("survey")
api <- california()

test_that("rake() gives the cells of survey's raked design", {
  design <- survey::svydesign(~1, strata = ~stype, weights = ~pw, data = transform(api$apistrat, poor = meals > 40))
  for (formulas in list(list(~stype, ~awards, ~poor), list(~stype + awards, ~stype + poor))) {
    margins <- lapply(formulas, xtabs, data = transform(api$apipop, poor = meals > 40))
    raked <- rake(design, formulas, margins, control = list(maxit = 500, epsilon = 1e-12))
    cells <- expect_silent(rake(margins, like = design))
    expected <- survey::svytable(reformulate(setdiff(names(cells), "N")), raked)
    expect_equal(xtabs(N ~ ., cells), expected, ignore_attr = TRUE)
  }
})

test_that("raked cells serve as a population, and margins that disagree are refused", {
  margins <- list(xtabs(~cname + stype, api$apipop), as.data.frame(xtabs(~cname + sch.wide, api$apipop)))
  cells <- expect_silent(rake(margins, api$apistrat, weights = ~pw))
  fit <- quietly(survdp(awards ~ stype + sch.wide, api$apistrat, cells, ~cname, weights = ~pw, draws = 200))
  expect_equal(predict(fit, "share:Yes")$N, as.vector(table(api$apipop$cname)))
  margins[[2]]$Freq[1] <- 500
  expect_error(rake(margins, api$apistrat), "totals disagree for cname 'Alameda'")
})
