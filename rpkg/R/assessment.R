#' Study the models by repeated sampling
#'
#' Samples a known population again and again, fits every model to each sample, and scores the estimates.
#'
#' @inheritParams survdp
#' @param population A data frame or file with one row per unit.
#' @param ... For `study()`, options by name. The design is `n` (one number, or
#'   a named vector by area) or `fraction`, with `clusters` for two stages: a number of areas or,
#'   if `psu` names a column, of its clusters in each area, drawn by `selection` (`"equal"` or `"size"`).
#'   `models` holds names, or is a named
#'   list of lists of arguments of [survdp()]. There are also `statistics`, `by`, `replicates`, `level`, `draws`,
#'   `chains`, `order`, `population_weights`, `n_jobs` and `progress`.
#' @param object A study.
#' @param by The columns of `rows` by which to average, such as `"statistic"`; `~1` pools them all.
#' @return A list with the data frames `rows`, `refusals` and `warnings`. `summary()` gives a data frame of each
#'   model's errors, coverage and interval scores, and `as.data.frame()` gives `rows`.
#' @examplesIf survdp_available()
#' result <- study(api00 ~ 1, survdp_data("api_population"), area = ~county, n = 5,
#'                 models = c("normal", "bootstrap"), replicates = 3, n_jobs = 1, rng = 1)
#' summary(result, by = ~statistic)
#' @export
study <- function(formula, population, area = NULL, ..., rng = NULL) {
  arguments <- formula_first(list(formula = formula, population = population, area = area, ...))
  arguments["population"] <- list(with_neutral_levels(arguments[["population"]], area))
  call_seeded("study", arguments, rng)
}

#' @rdname study
#' @export
summary.survdp_study <- function(object, by = NULL, ...) call_core("summary", list(by = by, ...), on = object)

#' @export
as.data.frame.survdp_study <- function(x, ...) as.data.frame(x$rows, ...)

#' @export
print.survdp_study <- function(x, ...) {
  writeLines(call_core("show", on = x))
  invisible(x)
}

#' Compare models of one sample
#'
#' `compare()` sets continuous models side by side. The lowest cross-validated `crps` predicts best. A measure
#' that is not valid for a model is `NA`, and `note` says why.
#'
#' `cpo()` predicts each sampled unit from all the others, under a two- or three-level model, and marks outliers.
#'
#' @param fits A list of fits, or the first of several, as in `compare(a, b)`. Any names label them.
#' @param fit A fit.
#' @param ... More fits, and options by name. `compare()` takes `measures` (any of `"crps"`,
#'   `"marginal"`, `"dic"` and `"cpo"`), `folds`, `reference`, `draws`, `n_jobs` and `progress`; `cpo()` takes
#'   `cutoff`. Without `rng` the result follows from the fits' seeds.
#' @return A data frame with a row for each `model`, or for each `row` of the sample.
#' @examplesIf survdp_available()
#' fit_model <- function(model) {
#'   survdp(api00 ~ 1, survdp_data("api_sample"), survdp_data("api_counties"), ~county, model, rng = 1)
#' }
#' fits <- lapply(c("normal", "bootstrap"), fit_model)
#' compare(fits, measures = "crps", folds = 2, n_jobs = 1)
#' subset(cpo(fits[[1]]), outlier)
#' @export
compare <- function(fits, ...) {
  arguments <- c(if (!missing(fits)) list(fits), list(...))
  one_by_one <- vapply(arguments, inherits, NA, "survdp_fit")
  if (!any(one_by_one)) return(call_core("compare", list(fits = fits, ...)))
  # A fit without a name is labelled as it was written.
  written <- vapply(c(if (!missing(fits)) list(substitute(fits)), as.list(substitute(list(...)))[-1]), deparse1, "")
  labels <- if (is.null(names(arguments))) written else ifelse(nzchar(names(arguments)), names(arguments), written)
  fits <- stats::setNames(arguments[one_by_one], make.unique(strtrim(labels[one_by_one], 60)))
  call_core("compare", c(list(fits = fits), arguments[!one_by_one]))
}

#' @rdname compare
#' @export
cpo <- function(fit, ...) call_core("cpo", list(...), on = check_fit(fit))

#' Simulate a population
#'
#' Draws every unit's response from a continuous model: one with given parameters, or a fit. It is
#' `pysurvdp.simulate`.
#'
#' @inheritParams survdp
#' @param model A model's name, as in [survdp()], or a fit.
#' @param population As in [survdp()]. A fit has its own.
#' @param ... By name: `parameters` (a named list), `size`,
#'   `baseline` and `response` (the new column's name).
#' @return A data frame with a row for each unit.
#' @examplesIf survdp_available()
#' simulate_population("normal", c(north = 3, south = 2), area = "region",
#'                     parameters = list(theta = 50, sigma2 = 4, rho = 0.5), rng = 1)
#' @export
simulate_population <- function(model, population = NULL, area = NULL, ..., rng = NULL) {
  arguments <- list(model = model, population = with_neutral_levels(population, area), area = area, ...)
  call_seeded("simulate", arguments, rng)
}
