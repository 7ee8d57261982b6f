#' Benchmark, aggregate, standardise, derive and pool estimates
#'
#' Each works on the draws, and gives new estimates like those of `predict()`.
#'
#' * `benchmark()` makes means, totals, shares and gaps add up to targets.
#' * `aggregate()` gives the means, totals and shares of coarser groups. Periods stay apart.
#' * `standardise()` averages over a `by` column, such as age, with a standard population's shares.
#' * `derive()` adds statistics that are computed from the others, draw by draw.
#' * `pool()` combines the estimates of several plausible values or imputations, with Rubin's variance.
#'
#' @param estimates,x The result of [predict()][predict.survdp_fit]. For `pool()`, a list of them.
#' @param to A data frame or file of targets, such as [direct()] returns: some of the `by` columns, `estimate`, and
#'   perhaps `statistic` and `sd`. Without `sd` the targets are exact.
#' @param by,column Some of the estimates' `by` columns. `by = ~1` is everyone.
#' @param standard Each label's share or number of people: a named vector, or a data frame with `column` and a column
#'   of numbers.
#' @param ... For `benchmark()`, the whole population's known `total` or `mean` in place of `to`; and `method`
#'   (`"variance"` or `"ratio"`). For `derive()`, named expressions, as text or one-sided formulas. Put a name such as
#'   `share:yes` in backticks.
#' @return A data frame like the result of `predict()`.
#' @examplesIf survdp_available()
#' fit <- survdp(api00 ~ 1, survdp_data("api_sample"), survdp_data("api_counties"), ~county,
#'               model = "normal", rng = 1)
#' estimates <- benchmark(predict(fit, c("mean", "total")), mean = 664.7)
#' aggregate(derive(estimates, thousands = ~total / 1000), ~1)
#' @export
benchmark <- function(estimates, to = NULL, ...) changed(estimates, "benchmark", list(to = to, ...))

#' @rdname benchmark
#' @importFrom stats aggregate
#' @export
aggregate.survdp_estimates <- function(x, by, ...) {
  # With FUN it is the call for any data frame.
  if (...length()) aggregate(as.data.frame(x), by, ...) else changed(x, "aggregate", list(by = by))
}

#' @rdname benchmark
#' @export
standardise <- function(estimates, column, standard) {
  changed(estimates, "standardise", list(column = column, standard = standard))
}

#' @rdname benchmark
#' @export
derive <- function(x, ...) {
  as_text <- function(e) if (inherits(e, "formula")) deparse1(e[[length(e)]], backtick = TRUE) else e
  changed(x, "derive", lapply(list(...), as_text))
}

#' @rdname benchmark
#' @export
pool <- function(estimates) {
  if (is.data.frame(estimates) || !length(estimates)) refuse("pool needs a list of at least two results of predict().")
  states <- unname(lapply(estimates, state_of))
  new_estimates(call_core("pool", list(estimates = states)), states[[1]]$fit, states[[1]]$level)
}

changed <- function(estimates, name, arguments) {
  state <- state_of(estimates)
  new_estimates(call_core(name, arguments, on = state), state$fit, state$level)
}
