#' Posterior draws
#'
#' `draws()` gives them as arrays. With the posterior package, `as_draws()`, `as_draws_df()`,
#' `summarise_draws()` and their relatives take fits and estimates too.
#'
#' @param x A fit, or the result of [predict()][predict.survdp_fit].
#' @return For a fit, a list with an array for each parameter, shaped (iteration, chain, ...). For estimates, a
#'   matrix with a row for each draw and a column for each row of `x`.
#' @examplesIf survdp_available()
#' fit <- survdp(income ~ 1, survdp_data("family_income"), population = 648, rng = 1)
#' str(draws(fit))
#' hist(draws(predict(fit))[, "mean"])
#' @export
draws <- function(x) {
  if (inherits(x, "survdp_fit")) {
    return(lapply(call_core("posterior", on = x), function(parameter) {
      structure(parameter$draws, dimnames = c(list(iteration = NULL, chain = NULL), parameter$axes))
    }))
  }
  state <- whole_state(x)
  structure(state$draws, dimnames = list(NULL, row_labels(state)))[, rows_of(x), drop = FALSE]
}

scalar_draws <- function(fit) {
  found <- call_core("scalar_draws", on = fit)
  structure(found$draws, dimnames = list(iteration = NULL, chain = NULL, variable = found$variables))
}

# nolint start: object_name_linter, object_length_linter.

#' @exportS3Method posterior::as_draws
as_draws.survdp_fit <- function(x, ...) posterior::as_draws_array(scalar_draws(x))

#' @exportS3Method posterior::as_draws
as_draws.survdp_estimates <- function(x, ...) {
  found <- draws(x)
  chains <- whole_state(x)$fit$chains
  posterior::as_draws_array(
    array(found, c(nrow(found) / chains, chains, ncol(found)), list(NULL, NULL, colnames(found)))
  )
}

# Without this, posterior would take the summary's columns for draws.
#' @exportS3Method posterior::as_draws_df
as_draws_df.survdp_estimates <- function(x, ...) posterior::as_draws_df(as_draws.survdp_estimates(x), ...)

# nolint end
