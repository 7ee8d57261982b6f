#' Check a model on its own sample
#'
#' Would the intervals hold on these data? Each trial refits the model to half the sample, drawn by the sample's
#' design, and predicts the weighted statistics of the other half. It also leaves some areas out altogether.
#'
#' @param fit The result of [survdp()] or `fit_areas()`.
#' @param statistics As in [predict()][predict.survdp_fit].
#' @param ... By name: `level`, `by`, `trials`, `rng`, `n_jobs`,
#'   `population_weights` and `progress`.
#'   To try a fit that ignored its design, name `clusters` or `strata`, and give the sample as `data`.
#' @return A data frame with a row for each `statistic`: the `verdict`, the `coverage` to expect in sampled groups,
#'   that in unsampled ones, and the error relative to direct estimates. [report()] takes it as `check`.
#' @examplesIf survdp_available()
#' fit <- survdp(enroll ~ 1, survdp_data("apisrs"), population = 6194, model = "normal", rng = 1)
#' check(fit, c("mean", "q10"), clusters = character(), trials = 4)
#' @export
check <- function(fit, statistics = NULL, ...) {
  call_core("check", list(fit = check_fit(fit), statistics = statistics, ...))
}
