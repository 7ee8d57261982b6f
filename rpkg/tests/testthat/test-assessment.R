need_core()

test_that("a study is plain data, and the same on any number of workers or in a fork", {
  skip_on_os("windows")
  run <- function(jobs) {
    study(y ~ 1, people, ~town, n = c(Cork = 2, Aba = 3, Bex = 4), by = list(~town, ~1), replicates = 4, draws = 50,
          models = list(wide = list(model = "normal", prior = Prior(0, 100))), n_jobs = jobs, rng = 1)
  }
  found <- run(1)
  expect_identical(as.data.frame(found)$n[1:4], c(3L, 4L, 2L, 9L))
  expect_equal(summary(found, by = ~1)$coverage, mean(found$rows$covered))
  expect_output(print(found), "95% intervals.*wide")
  expect_identical(run(2), found)
  expect_identical(parallel::mclapply(c(2, 2), run, mc.cores = 2), list(found, found))
})

test_that("fits are compared under their labels, and units under their row names", {
  fit <- quick_fit(`rownames<-`(people, rev(letters[1:18])))
  expect_warning(urn <- quick_fit(model = "bootstrap"), "'Dax'")
  found <- compare(list(plain = fit, urn = urn), measures = "dic")
  expect_identical(found$model, c("plain", "urn"))
  expect_identical(is.na(found$dic), c(FALSE, TRUE))
  fit$live$handle <- NULL
  units <- suppressWarnings(cpo(fit))
  expect_identical(units$y[match(rev(letters[1:18]), units$row)], people$y)
})

test_that("populations are simulated from parameters or from a fit", {
  frame <- data.frame(town = c("Aba", "Bex"), x = c(0, 100), N = c(3, 2))
  found <- simulate_population("normal", frame, ~town, rng = 1,
                               parameters = list(theta = 5, sigma2 = 1e-12, rho = 0.5, beta = c(x = 2)))
  expect_equal(found$y, c(5, 5, 5, 205, 205), tolerance = 1e-5)
  expect_identical(simulate_population(quick_fit())$town, rep(towns$town, towns$N))
})
