#' Fit a model of a continuous, yes/no, ordered or unordered response
#'
#' Fits a sample from a finite population. [predict()][predict.survdp_fit] then estimates any statistic for
#' every area, sampled or not.
#'
#' @section Designs:
#' A [survey::svydesign()] gives its variables, its strata, its weights if they are unequal, and the clusters of
#' its first stage that is not a level of `area`. `weights = NA`, `clusters = NA` or `strata = NA` leaves one
#' out. Its fpc is not used: the sizes come from `population`. A [survey::svrepdesign()] gives its weights and
#' replicate weights, unless `weights`, `clusters`, `strata` or `replicate_weights` is given. For a data frame,
#' `replicate_weights`, `replicate_method`, `replicate_scale`, `fay` and `mse` are as in [direct()].
#'
#' @param formula A formula such as `y ~ .` or `y ~ x1 + log(x2)`, or a column's name. The dot is every other column
#'   that both tables have. Variables are columns of the tables, never objects of the workspace. `(1 | age)` adds
#'   pooled effects, and `(x | area)` a slope that varies. The response may be numeric, logical or a factor. The
#'   data may also come first, as in `sample |> survdp(y ~ ., census, ~area)`.
#' @param data The sample: a data frame, a [survey::svydesign()], a file's path or a [File()].
#' @param population The population's size; a named vector or [table()] of each area's size; or a data frame
#'   or file with the area and covariate columns and the sizes `N`. One without sizes is a census. Sizes
#'   include the sampled units.
#' @param area No column, one, or two with the outermost first: names, or a formula such as `~county`.
#' @param model `"adaptive"` (the default with areas), `"bootstrap"` or `"normal"`; without areas `"dp"` (the
#'   default); with one area column `"dpm"`, `"dpnormal"` or `"dpdp"`; with two, `"nnn"` to `"dpdpdp"`.
#'   `"threshold"` is the default for answers.
#' @param ... By name:
#'   * `domains`: the columns by which you will publish. Their groups get their own level, spread and shape.
#'   * `weights`, `clusters`, `strata`: the sample's columns of the design. `weighting = "covariate"` makes the weight
#'     a covariate instead.
#'   * `replicate_weights`, `replicate_method`, `replicate_scale`, `fay`, `mse`: in place of clusters and strata, as
#'     in [direct()].
#'   * `size`, `population_area`: the population's column of sizes, and its names for the area columns.
#'   * `id`: a column that links the sample to a census. `linked = FALSE` says that the sample is no part of it.
#'   * `partial`: `TRUE` if the population lacks some sampled areas.
#'   * `missing`: the codes for no response, such as `97:99`. `guess = FALSE` leaves out no row as a total.
#'   * `order`: the answers from the lowest; or `"none"`, which makes numeric codes unordered.
#'   * `neighbours`, `time`: as in [fit_areas()]. `log_size`: whether an area's log size is a covariate.
#'   * `bounds`: the response's lower and upper limits, with `NA` for none.
#'   * `baseline`, `prior`: for the papers' models, a law such as `"lognormal"`, and a [Prior()].
#'   * `draws` (4000 over all chains), `chains` (4), and `progress` (whether to show a bar).
#' @param rng A seed, which gives the same numbers as in Python. By default it is drawn from R's generator,
#'   so that [set.seed()] repeats the fit.
#' @return A [survdp_fit].
#' @examplesIf survdp_available()
#' schools <- survdp_data("api_sample")
#' counties <- survdp_data("api_counties")
#' fit <- survdp(api00 ~ 1, schools, area = "county", population = counties, rng = 1)
#' fit
#' head(predict(fit, c("mean", "q85")))
#' @export
survdp <- function(formula, data, population, area = NULL, model = NULL, ..., rng = NULL) {
  arguments <- list(formula = formula, data = data, population = population, area = area, model = model, ...)
  if ("family" %in% names(arguments)) {
    refuse("survdp() takes no family: it finds the model from the response. For family = binomial, give a logical, ",
           "a factor or zeros and ones, and it fits a probit model. Counts and skewed numbers need nothing more.")
  }
  fit <- call_seeded("fit", model_arguments(formula_first(arguments), clustered = TRUE, replicated = TRUE), rng)
  with_call(fit, match.call(), is_piped(arguments))
}

# In `data |> f(y ~ x)` the first two arguments have each other's places.
is_piped <- function(arguments) {
  is_data <- function(x) is.data.frame(x) || is_design(x) || inherits(x, "survdp_record")
  is_data(arguments[[1]]) && !is_data(arguments[[2]])
}

formula_first <- function(arguments) {
  if (is_piped(arguments)) arguments[1:2] <- unname(arguments[2:1])
  arguments
}

with_call <- function(fit, call, piped) {
  if (piped) names(call)[2:3] <- names(call)[3:2]
  fit$call <- call
  fit
}

call_seeded <- function(name, arguments, rng) call_core(name, c(arguments, list(rng = seed_from(rng))))

#' Fit categorical answers
#'
#' `fit_categorical()` fits the Dirichlet-multinomial model of a one-, two- or three-stage sample.
#' `fit_probit()` fits yes/no answers with covariates, from a two-stage sample. In both, `NA` is "don't know",
#' and a factor's levels are the answers, in their order. A [survey::svydesign()] gives its weights, and to
#' `fit_categorical()` its clusters and strata. In the probit, clusters that are not the `area` draw a warning.
#'
#' @inheritParams survdp
#' @param questions The columns of answers: names, or a formula such as `~attendance + independence`.
#' @param formulas A formula for each question, in a list. The coefficients raise the chance of the second level.
#' @param area The cluster's column, or for `fit_categorical()` none, or those of the PSU and the SSU.
#' @param ... By name: `size`, `population_area`, `count` (a column
#'   of frequencies), `weights`, `missing` (other answers that mean "don't know"), `categories`, `complete_cases`,
#'   `prior` (see [Prior()]), `draws`, `chains`, `progress`, and either `clusters` and `strata` or, for the probit,
#'   `correlation`.
#' @return A [survdp_fit].
#' @seealso [equal_clusters()]
#' @examplesIf survdp_available()
#' schools <- survdp_data("api_sample")
#' counties <- survdp_data("api_counties")
#' fit <- fit_categorical(~sch_wide + awards, schools, counties, area = "county", rng = 1)
#' predict(fit, list(awards = "yes"), by = ~1)
#' @export
fit_categorical <- function(questions, data, population, area = NULL, ..., rng = NULL) {
  arguments <- list(questions = questions, data = data, population = population, area = area, ...)
  fit <- call_seeded("fit_categorical", model_arguments(formula_first(arguments), clustered = TRUE), rng)
  with_call(fit, match.call(), is_piped(arguments))
}

#' @rdname fit_categorical
#' @export
fit_probit <- function(formulas, data, population, area, ..., rng = NULL) {
  given <- list(formulas = formulas, data = data, population = population, area = area, ...)
  arguments <- formula_first(given)
  arguments$formulas <- unname(arguments$formulas)
  fit <- call_seeded("fit_probit", model_arguments(arguments, clustered = FALSE), rng)
  with_call(fit, match.call(), is_piped(given))
}

#' Five intervals for one population's mean
#'
#' The design-based (`dbi`), empirical Bayes (`ebi`), exact-moment (`emi`), approximate (`abi`) and full
#' Bayesian (`fbi`) intervals, from a simple random sample.
#'
#' @inheritParams survdp
#' @param y The responses.
#' @param N The population's size.
#' @param ... `level`, `draws` and `missing`.
#' @return A data frame with `method`, `estimate`, `sd`, `lower` and `upper`.
#' @examplesIf survdp_available()
#' mean_intervals(survdp_data("family_income")$income, N = 648, rng = 1)
#' @export
mean_intervals <- function(y, N, ..., rng = NULL) { # nolint: object_name_linter.
  call_seeded("mean_intervals", list(y = if (length(y) == 1) unname(as.list(y)) else y, N = N, ...), rng)
}

#' One population's estimates under every baseline
#'
#' Fits the bootstrap, and the Dirichlet process with each baseline, to show how much the choice matters.
#'
#' @inheritParams survdp
#' @param response A column's name, or a formula such as `~income`.
#' @param population The population's size.
#' @param ... `statistics`, `weights`, `clusters`, `strata`, `missing`, `level` and `draws`.
#' @return A data frame with `baseline` and the columns of [predict()][predict.survdp_fit].
#' @examplesIf survdp_available()
#' baseline_sensitivity(~income, survdp_data("family_income"), population = 648, rng = 1)
#' @export
baseline_sensitivity <- function(response, data, population, ..., rng = NULL) {
  arguments <- list(response = response, data = data, population = population, ...)
  call_seeded("baseline_sensitivity", model_arguments(formula_first(arguments), clustered = TRUE), rng)
}
