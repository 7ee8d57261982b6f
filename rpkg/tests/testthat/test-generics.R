need_core()

residents <- data.frame(town = rep(towns$town, towns$N), x = rep_len(1:5, 200), kind = rep_len(c("a", "b", "c"), 200))
asked <- transform(residents, y = 2 * x + sin(1:200) + nchar(town))[seq(200, 1, by = -4), ]
linear <- function(formula, ...) quietly(survdp(formula, asked, residents, ~town, "normal", draws = 200, rng = 1, ...))

test_that("a fit has the usual methods", {
  fit <- quietly(survdp(y ~ x, asked, residents, ~town, "normal", draws = 200, rng = 1))
  expect_equal(coef(fit)[["x"]], coef(lm(y ~ x + town, asked))[["x"]], tolerance = 0.02)
  expect_named(residuals(fit), rownames(asked))
  expect_gt(cor(fitted(fit), asked$y), 0.95)
  expect_equal(model.frame(fit), asked[c("y", "x", "town")], ignore_attr = TRUE)
  expect_equal(nobs(fit), 50)
  expect_equal(formula(fit), y ~ x, ignore_attr = TRUE)
  expect_identical(covariates(quietly(update(fit, . ~ . - x + kind, draws = 40)))$covariate, "kind")
  dotted <- quietly(survdp(y ~ ., asked, residents, ~town, draws = 40))
  expect_identical(covariates(quietly(update(dotted, . ~ . - kind)))$covariate, "x")
  expect_gt(predict(fit, by = ~1, newdata = subset(residents, x > 3))$estimate, predict(fit, by = ~1)$estimate + 2)
  expect_identical(draws(predict(fit, residents)), draws(predict(fit, newdata = residents)))
  expect_error(residuals(fit, type = "response"), "one kind")
  skip_if_not_installed("generics")
  expect_equal(generics::tidy(fit, conf.level = 0.5)$conf.low[1], confint(fit, "theta", level = 0.5)[1])
  expect_equal(generics::tidy(predict(fit), conf.level = 0.5)$conf.low, predict(fit, level = 0.5)$lower)
  expect_true("beta[x]" %in% generics::tidy(fit)$term)
  expect_equal(generics::glance(fit)$nobs, 50)
  expect_equal(generics::tidy(predict(fit))$conf.low, predict(fit)$lower)
  skip_if_not_installed("ggplot2")
  expect_equal(nrow(ggplot2::layer_data(ggplot2::autoplot(fit), 2)), 50)
  expect_equal(ggplot2::layer_data(ggplot2::autoplot(predict(fit)), 2)$x, predict(fit)$estimate)
})

test_that("the fitted values of areas are in their table's order", {
  table <- data.frame(town = c("d", "b", "a", "c"), estimate = c(40, 20, 10, 30), sd = 0.1)
  fit <- quietly(fit_areas(estimate ~ 1, table, ~town, ~sd, draws = 100, rng = 1))
  expect_equal(fitted(fit), c(d = 40, b = 20, a = 10, c = 30), tolerance = 0.01)
  expect_identical(model.frame(fit)$town, table$town)
})

test_that("data can come first, and fits one by one", {
  piped <- quietly(asked |> survdp(y ~ x, residents, ~town, "normal", draws = 200, rng = 1))
  expect_identical(coef(piped), coef(linear(y ~ x)))
  flat <- quietly(update(piped, . ~ 1))
  expect_identical(asked |> direct(~y, by = ~town), direct(~y, asked, by = ~town))
  expect_setequal(compare(piped, none = flat, measures = "dic")$model, c("piped", "none"))
  expect_s3_class(quietly(asked |> study(y ~ 1, n = 9, replicates = 1, draws = 20, n_jobs = 1)), "survdp_study")
  expect_equal(nobs(quietly(update(asked |> fit_categorical(~kind, 200, draws = 20), data = asked[1:30, ]))), 30)
  expect_error(linear(y ~ x, family = binomial), "takes no family.*probit")
})

test_that("subsets keep their draws", {
  estimates <- predict(quick_fit(), c("mean", "median"))
  means <- estimates[estimates$statistic == "mean" & estimates$town != "Bex", ]
  expect_identical(draws(means[3:1, ]), draws(estimates)[, c(7, 5, 1)])
  expect_equal(ranks(means)$rank, unname(rowMeans(apply(-draws(means), 1, rank))))
  expect_equal(summary(means[3:1, ])$estimate, means$estimate[3:1])
  page <- paste(readLines(report(means, tempfile(fileext = ".html")), warn = FALSE), collapse = " ")
  expect_match(page, "only some of the groups")
  expect_no_match(page, "for the whole population")
  expect_error(aggregate(means, ~1), "do not add up")
  expect_error(ranks(estimates[1:3, ]), "same statistics")
  skip_if_not_installed("dplyr")
  tidied <- estimates |>
    dplyr::filter(statistic == "mean", town != "Bex") |>
    dplyr::arrange(-estimate) |>
    dplyr::mutate(width = upper - lower)
  expect_identical(ranks(tidied), ranks(means))
  expect_identical(ranks(dplyr::mutate(means, town = reorder(town, estimate))), ranks(means))
  expect_error(ranks(dplyr::mutate(means, estimate = 100 * estimate)), "unchanged")
})

test_that("formulas and messages are R's", {
  terms <- y ~ relevel(factor(kind), ref = "b") + ifelse(x %in% c(1, 2), 1, 0) + splines::ns(x, df = 2)
  reference <- summary(lm(update(terms, . ~ . + town), asked))$coefficients[2:4, ]
  expect_lt(max(abs(coef(linear(terms))[2:4] - reference[, "Estimate"]) / reference[, "Std. Error"]), 0.5)
  expect_error(quick_fit(population = towns[-1, ]), "set partial = TRUE\\.$")
  expect_error(fit_categorical(~vote, people, 200, prior = CategoricalPrior(p = list(1, 2:3))),
               class = "survdp_input_error")
})
