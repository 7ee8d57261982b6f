need_core()
fit <- quick_fit()
estimates <- predict(fit, c("mean", "q85"))

test_that("the draws lie under the right labels", {
  expect_named(estimates, c("town", "statistic", "n", "N", "estimate", "sd", "cv", "lower", "upper"))
  expect_equal(unname(colMeans(draws(estimates))), estimates$estimate)
  expect_identical(colnames(draws(estimates))[3:4], c("mean[Bex]", "q85[Bex]"))
  mu <- draws(fit)$mu
  expect_identical(dim(mu), c(50L, 4L, 4L))
  table <- parameters(fit, "mu")
  expect_equal(mean(mu[, , "Bex"]), table$mean[table$parameter == "mu[Bex]"])
  expect_equal(unname(confint(fit, "mu[Cork]", 0.8)[1, ]), quantile(mu[, , "Cork"], c(0.1, 0.9), names = FALSE))
  expect_identical(rownames(confint(fit, "mu")), table$parameter)
  expect_error(confint(fit, "nu"), "There is no 'nu'")
  expect_identical(as.data.frame(fit), parameters(fit))
})

test_that("the level of predict() carries on", {
  narrow <- predict(fit, c("mean", "q85"), level = 0.5)
  expect_identical(as.data.frame(narrow), summary(estimates, level = 0.5))
  expect_identical(confint(narrow), confint(estimates, level = 0.5))
  expect_identical(colnames(confint(narrow)), c("25 %", "75 %"))
  expect_identical(ranks(narrow), ranks(estimates, 0.5))
})

test_that("posterior reads fits and estimates", {
  skip_if_not_installed("posterior")
  expect_equal(posterior::extract_variable_matrix(posterior::as_draws(fit), "mu[Bex]"), draws(fit)$mu[, , "Bex"],
               ignore_attr = TRUE)
  formats <- c(posterior::as_draws, posterior::as_draws_df, posterior::as_draws_matrix, posterior::as_draws_array,
               posterior::as_draws_list, identity)
  for (format in formats) {
    expect_equal(as.numeric(posterior::summarise_draws(format(estimates), "mean")$mean), estimates$estimate)
  }
  expect_identical(posterior::nchains(posterior::as_draws_df(estimates)), 4L)
})

test_that("contrasts follow from the draws", {
  means <- predict(fit)
  found <- draws(means)
  expect_equal(exceedance(means, c("50%" = 15))$probability, unname(colMeans(found > 15)))
  expect_equal(differences(means, "Aba")$estimate, unname(colMeans(found[, -1] - found[, 1])))
  expect_equal(ranks(means)$rank, unname(rowMeans(apply(-found, 1, rank))))
  expect_equal(drop(draws(benchmark(means, total = 3500)) %*% towns$N), rep(3500, 200))
})

test_that("a changed table does not pass for the predicted one", {
  expect_s3_class(estimates[c("town", "estimate")], "data.frame", exact = TRUE)
  expect_identical(estimates[2, "statistic"], "q85")
  expect_error(draws(rbind(estimates, estimates)), "each once")
  estimates$note <- "an added column does no harm"
  expect_identical(nrow(ranks(estimates)), 8L)
  estimates$estimate <- 2 * estimates$estimate
  expect_error(ranks(estimates), "unchanged")
})

test_that("results print and plot", {
  expect_output(print(fit), "Sampled units +18")
  expect_output(print(summary(fit)), "Assumptions.*theta")
  expect_output(print(summary(quick_fit(population = 200, area = NULL, model = "bootstrap"))), "Assumptions")
  path <- tempfile(fileext = ".pdf")
  pdf(path, compress = FALSE, useKerning = FALSE)
  before <- par("mfrow", "mar")
  plot(fit)
  plot(estimates, main = "My title")
  plot(predict(fit, by = ~1))
  expect_identical(par("mfrow", "mar"), before)
  dev.off()
  page <- readLines(path, warn = FALSE)
  for (word in c("(theta)", "(Dax)", "(My title)")) expect_match(page, word, fixed = TRUE, useBytes = TRUE, all = FALSE)
})

test_that("files are written and read", {
  expect_identical(draws(predict(load_fit(save_fit(fit, tempfile())), c("mean", "q85"))), draws(estimates))
  expect_match(readLines(report(estimates, tempfile(fileext = ".html")), warn = FALSE), "Cork", all = FALSE)
  expect_equal(read.csv(write_estimates(estimates, tempfile(fileext = ".csv"), 0.8)), summary(estimates, 0.8))
  expect_error(load_fit(tempfile()), class = "survdp_input_error")
})

test_that("results survive saveRDS() and a new process, which starts Python only when it must", {
  answers <- quietly(fit_categorical(~vote, people, towns, ~town, draws = 200, rng = 1))
  path <- tempfile()
  saveRDS(list(fit = fit, estimates = estimates, answers = answers), path)
  output <- in_new_r({
    library(survdp)
    path <- commandArgs(TRUE)
    saved <- readRDS(path)
    invisible(capture.output(print(saved), draws(saved$estimates)))
    idle <- !reticulate::py_available()
    saveRDS(list(idle, ranks(saved$estimates), summary(predict(saved$fit, "q10")), summary(predict(saved$answers))),
            path)
  }, path)
  expect_identical(output, character())
  expect_identical(readRDS(path), list(TRUE, ranks(estimates), summary(predict(fit, "q10")), summary(predict(answers))))
})

test_that("fits pass to and from the workers of mclapply", {
  skip_on_os("windows")
  job <- function(seed) list(fit = quick_fit(rng = seed), inherited = predict(fit, rng = seed))
  found <- parallel::mclapply(1:2, job, mc.cores = 2)
  for (seed in 1:2) {
    expected <- job(seed)
    expect_identical(draws(predict(found[[seed]]$fit)), draws(predict(expected$fit)))
    expect_identical(ranks(found[[seed]]$inherited), ranks(expected$inherited))
  }
})
