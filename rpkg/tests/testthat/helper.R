need_core <- function() testthat::skip_if_not(survdp_available(), "pysurvdp is not installed")

towns <- data.frame(town = c("Aba", "Bex", "Cork", "Dax"), N = c(50, 80, 40, 30))
people <- data.frame(
  town = rep(c("Aba", "Bex", "Cork"), c(6, 8, 4)),
  y = c(12, 15, 11, 19, 14, 13, 22, 25, 21, 28, 24, 20, 26, 23, 9, 16, 8, 10),
  vote = c("no", "yes", "yes"),
  w = c(5, 10)
)

# Short chains are enough wherever accuracy is not the point.
quietly <- function(code) suppressWarnings(code, classes = "survdp_convergence_warning")

quick_fit <- function(data = people, population = towns, area = "town", model = "normal", rng = 1, ...) {
  quietly(survdp(y ~ 1, data, population, area, model, draws = 200, rng = rng, ...))
}

california <- function() {
  testthat::skip_if_not_installed("survey")
  found <- new.env()
  utils::data("api", package = "survey", envir = found)
  found
}

# Runs code in a new R process, and gives what it printed.
in_new_r <- function(code, ...) {
  script <- tempfile(fileext = ".R")
  writeLines(deparse(substitute(code)), script)
  system2(file.path(R.home("bin"), "Rscript"), shQuote(c(script, ...)), stdout = TRUE, stderr = TRUE, env = "R_TESTS=")
}
