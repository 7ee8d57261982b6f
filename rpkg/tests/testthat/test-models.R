need_core()

test_that("set.seed() repeats a fit, and a given seed leaves R's generator alone", {
  set.seed(3)
  first <- quick_fit(rng = NULL)
  second <- quick_fit(rng = NULL)
  set.seed(3)
  expect_identical(draws(quick_fit(rng = NULL)), draws(first))
  expect_false(identical(draws(second), draws(first)))
  before <- .Random.seed
  expect_identical(draws(quick_fit(rng = first$seed)), draws(first))
  expect_identical(.Random.seed, before)
  expect_identical(quick_fit(rng = 2^40 + 1)$seed, 2^40 + 1)
})

test_that("every form of the tables gives the same numbers", {
  skip_if_not_installed("tibble")
  expected <- draws(predict(quick_fit()))
  same <- function(...) expect_identical(draws(predict(quick_fit(...))), expected)
  same(tibble::as_tibble(people), area = ~town)
  same(people[18:1, ], c(Dax = 30, Aba = 50, Bex = 80, Cork = 40))
  same(transform(people, town = factor(town)), table(rep(towns$town, towns$N)))
  same(population = data.frame(town = factor(rep(towns$town, towns$N))))
  awkward <- people
  awkward$notes <- as.list(people$y)
  awkward$grid <- matrix(0, 18, 2)
  awkward$when <- as.POSIXlt("2020-01-01 10:00", tz = "UTC")
  awkward$y <- scale(people$y, 0, 1)
  same(awkward)
  path <- tempfile(fileext = ".csv")
  write.csv2(people, path, row.names = FALSE)
  same(path)
  same(File(path, delimiter = ";"))
})

test_that("a level order that someone chose orders the results", {
  levels <- c("Dax", "Aba", "Cork", "Bex")
  found <- predict(quick_fit(population = transform(towns, town = factor(town, levels))))
  expect_identical(found$town, factor(levels, levels))
  expect_identical(found$N, c(30L, 50L, 40L, 80L))
  answers <- transform(people, vote = factor(vote, c("yes", "undecided", "no")))
  cells <- predict(fit_categorical(~vote, answers, 200, rng = 1))
  expect_identical(cells$statistic, c("vote=yes", "vote=undecided", "vote=no"))
})

test_that("the locale's order of sorted levels changes no number, nor does the C locale", {
  rename <- function(table) transform(table, town = c("Zug", "\u00c9vora", "aarau", "Bern")[match(town, towns$town)])
  expected <- draws(predict(quick_fit(rename(people), rename(towns))))
  path <- tempfile()
  saveRDS(list(rename(people), rename(towns)), path)
  output <- in_new_r({
    library(survdp)
    tables <- readRDS(commandArgs(TRUE))
    run <- function(change) {
      tables <- lapply(tables, function(table) transform(table, town = change(town)))
      fit <- suppressWarnings(survdp(y ~ 1, tables[[1]], tables[[2]], ~town, "normal", draws = 200, rng = 1))
      draws(predict(fit))
    }
    if (capabilities("ICU")) icuSetCollate(locale = "en_US")
    sorted <- run(factor)
    invisible(Sys.setlocale("LC_CTYPE", "C"))
    saveRDS(list(sorted, run(function(x) `Encoding<-`(x, "unknown"))), commandArgs(TRUE))
  }, path)
  expect_identical(output, character())
  expect_identical(readRDS(path), list(expected, expected))
})

test_that("labels keep their type and their letters", {
  rename <- function(table, labels) transform(table, town = labels[match(town, towns$town)])
  latin1 <- iconv(c("A\u00f1o", "B\u00e9", "NA", "\u00d8"), "UTF-8", "latin1")
  for (labels in list(latin1, c(1L, 2L, 10L, 11L), c(1e5, 2e5, 3e9, 2^52), as.Date("2020-01-01") + 0:3)) {
    expect_identical(predict(quick_fit(rename(people, labels), rename(towns, labels)))$town, labels)
  }
})

test_that("missing responses are reported by their row names, whatever marks them", {
  expected <- draws(quick_fit(people[-5, ]))
  holes <- list(
    replace(people$y, 5, NA), replace(as.integer(people$y), 5, NA),
    structure(replace(people$y, 5, 99), na_values = 99), structure(replace(people$y, 5, -8), na_range = c(-9, -1))
  )
  for (y in holes) {
    gappy <- people[18:1, ]
    gappy$y <- `attributes<-`(rev(y), attributes(y))
    expect_warning(found <- quick_fit(gappy), "row 5\\b", class = "survdp_data_warning")
    expect_identical(draws(found), expected)
  }
})

test_that("errors and warnings are conditions with the plain message", {
  error <- expect_error(quick_fit(area = "city"), class = "survdp_input_error")
  expect_match(conditionMessage(error), "^The sample has no column 'city'")
  expect_warning(survdp(y ~ 1, people, towns, ~town, "normal", draws = 8, chains = 1, rng = 1),
                 "^The chains may not", class = "survdp_convergence_warning")
  expect_error(quick_fit(chain = 2), "Unknown argument 'chain'. Choose from .*'chains'", class = "survdp_input_error")
  expect_error(survdp(y ~ 1, people, towns, "town", "normal", 100), "by name")
  expect_error(quick_fit(population = c(Aba = 50, Aba = 80)), "'Aba' is named twice")
  expect_error(quick_fit(population = c(Aba = 50, 80)), "Name every element")
  expect_error(quick_fit(area = ~toupper(town)), "can only name columns")
  expect_error(quick_fit(prior = Prior(0, -1)), "positive scale", class = "survdp_input_error")
  expect_error(predict(quick_fit(), median), "cannot be an R function")
  expect_error(predict(quick_fit(), type = "response"), "Unknown argument 'type'")
  expect_error(quick_fit(transform(people, y = I(as.list(y)))), "holds lists")
})

test_that("formulas and names are data, not code", {
  odd <- "it's \"y\"); print(1) #"
  renamed <- stats::setNames(people, c("town", odd, "vote", "w"))
  expected <- draws(quick_fit())
  for (formula in list(odd, eval(bquote(.(as.name(odd)) ~ 1)))) {
    expect_identical(draws(quietly(survdp(formula, renamed, towns, ~town, "normal", draws = 200, rng = 1))), expected)
  }
  expect_error(survdp(y ~ print(w), people, towns, ~town), "cannot use print", class = "survdp_input_error")
  expect_identical(formula_as_text(y ~ poly(`a b`, 2L) + I(x^2)), "y ~ poly(`a b`, 2) + I(x^2)")
})

test_that("the smaller entry points give data frames", {
  intervals <- mean_intervals(stats::setNames(people$y, people$town), N = 200, draws = 200, rng = 1)
  expect_identical(intervals$method, c("dbi", "ebi", "emi", "abi", "fbi"))
  expect_equal(intervals$sd[1], sqrt((1 - 18 / 200) * var(people$y) / 18))
  expect_identical(equal_clusters(c(psu = 2, ssu = 2), 9), data.frame(psu = c(1L, 1L, 2L, 2L), ssu = 1:2, N = 9L))
  expect_true("api_sample" %in% survdp_data())
  expect_output(print(ProbitPrior(b_sd = 1)), "ProbitPrior(b_sd = 1)", fixed = TRUE)
})

test_that("a cross-table gives the sizes of nested areas", {
  need_core()
  counties <- c(Aba = "North", Bex = "North", Cork = "South", Dax = "South")
  sizes <- transform(towns, county = unname(counties[town]))
  nested <- function(population) {
    predict(quick_fit(transform(people, county = unname(counties[town])), population, ~county + town, "bootstrap"))
  }
  sizes <- sizes[sizes$town != "Dax", ]
  expect_identical(nested(xtabs(N ~ town + county, sizes))$estimate, nested(sizes)$estimate)
  expect_error(nested(table(sizes$county, sizes$town)), "Name the dimensions", class = "survdp_input_error")
})

test_that("haven's labels tell refusals and match the population's text", {
  need_core()
  labelled <- function(x, labels) structure(x, labels = labels, class = c("haven_labelled", "vctrs_vctr", "double"))
  sample <- people
  sample$y <- labelled(replace(people$y, 1:2, c(97, 98)), c(Refused = 97, "Don't know" = 98))
  sample$town <- labelled(as.double(factor(people$town)), c(Aba = 1, Bex = 2, Cork = 3))
  expect_warning(direct(~y, sample), "97 = Refused.*missing", class = "survdp_data_warning")
  expect_no_warning(direct(~y, sample, missing = numeric()))
  for (codes in list(97:98, c("Refused", "Don't know"), list(97, "Don't know"))) {
    expect_equal(suppressWarnings(direct(~y, sample, missing = codes))$estimate, mean(people$y[-(1:2)]))
  }
  renamed <- stats::setNames(towns, c("name", "N"))
  fit <- suppressWarnings(quick_fit(sample, renamed, missing = 97:98, population_area = ~name))
  expect_identical(draws(fit), draws(quick_fit(people[-(1:2), ])))

  path <- tempfile(fileext = ".csv")
  writeLines(c("y", "1", "3", "-9"), path)
  expect_equal(suppressWarnings(direct(~y, File(path, missing = -9)))$estimate, 2)
})

test_that("domains are named by a formula, and get their own effects", {
  need_core()
  cells <- merge(towns, data.frame(w = c(5, 10)))
  fit <- quick_fit(population = cells, model = NULL, domains = ~w)
  expect_output(print(fit), "Domains +w")
  expect_error(quick_fit(model = NULL, domains = "w"), "no column 'w'", class = "survdp_input_error")
})

test_that("spdep's default ids are not taken for the labels of areas in another order", {
  need_core()
  table <- data.frame(code = c(3, 1, 2, 5, 4), y = c(2, 4, 3, 6, 5), se = 1)
  nb <- structure(list(2L, c(1L, 3L), c(2L, 4L), c(3L, 5L), 4L), class = "nb", region.id = as.character(1:5))
  fit <- function(nb, ...) quietly(fit_areas(y ~ 1, table, ~code, ~se, neighbours = nb, draws = 40, rng = 1, ...))
  expect_error(fit(nb), "positions")
  table <- table[-5, ]
  expect_output(print(fit(structure(nb, region.id = c(3, 1, 2, 5, 9)), partial = TRUE)), "3 pairs")
})

test_that("fit_areas takes margins and limits, and holds a row exact", {
  need_core()
  table <- data.frame(code = letters[1:6], y = c(5, 7, 12, 4, 6, 8), se = c(1, 2, 0, 1, 2, 1))
  table <- transform(table, moe = qnorm(0.95) * se, lo = y - qnorm(0.975) * se, hi = y + qnorm(0.975) * se)
  means <- function(...) {
    predict(quietly(fit_areas(y ~ 1, table, ~code, ..., exact = TRUE, draws = 40, rng = 1)))$estimate
  }
  expected <- means(sd = ~se)
  expect_equal(expected[3], 12)
  expect_equal(means(margin = ~moe, margin_level = 0.9), expected, tolerance = 1e-3)
  expect_equal(means(limits = ~lo + hi), expected, tolerance = 1e-3)
})
