#' Design-based estimates
#'
#' Means, totals, proportions, percentiles and indicators of poverty and inequality, with the standard errors and
#' design effects of the survey package.
#'
#' A [survey::svydesign()] gives its strata, clusters, weights and fpc, and the option `survey.lonely.psu` is
#' followed. Such a design is refused if it has calibration, a PPS variance, two phases or strata after the first
#' stage. So is a subset that has lost sampling units: give the whole design, and use `by`.
#'
#' A [survey::svrepdesign()] gives its weights, replicate weights, scales and `mse`. It may be calibrated, or a
#' subset.
#'
#' @inheritParams survdp
#' @param response A column's name, or a formula such as `~api00`. A factor gives each level's proportion.
#' @param by The columns whose combinations are the domains.
#' @param ... Any other argument of `pysurvdp.direct`, by name: `statistics`, `level`, `interval`, `df`, `missing`,
#'   `categorical` and `lonely_psu`; and unless `data` is a design, the columns `strata`, `clusters`, `weights`,
#'   `fpc` and `replicate_weights`, with `replicate_method`, `replicate_scale`, `fay` and `mse`.
#' @return A data frame with the `by` columns, `statistic`, `n`, `estimate`, `sd`, `lower`, `upper`, `deff` and
#'   `deff_kish`.
#' @examplesIf survdp_available()
#' direct(~api00, survdp_data("apistrat"), strata = ~stype, weights = ~pw, fpc = ~fpc,
#'        statistics = c("mean", "median", "gini"))
#' @export
direct <- function(response, data, by = NULL, ...) {
  call_core("direct", design_arguments(list(response = response, data = data, by = by, ...)))
}

#' A model's estimates beside the direct ones
#'
#' By default the design is the fit's own: its clusters, strata and weights. Without clusters or strata, its areas
#' are strata and its sizes the fpc.
#'
#' @inheritParams predict.survdp_fit
#' @param fit A fit.
#' @param statistics For a continuous fit, those that [direct()] estimates; by default the mean.
#' @param data For another design, a [survey::svydesign()] or [survey::svrepdesign()] of the same sample, or its
#'   data frame.
#' @param ... Any other argument of `pysurvdp.compare_direct`, by name: `level`, `event`, `rng`, and as in
#'   [direct()], `strata`, `clusters`, `weights`, `fpc`, `lonely_psu`, `df`, `interval` and the replicate weights.
#' @return A data frame with the columns of [predict()][predict.survdp_fit], the direct figures, Cochran's
#'   `deff`, and `gain`: the direct variance over the posterior's.
#' @examplesIf survdp_available()
#' fit <- survdp(api00 ~ 1, survdp_data("api_sample"), survdp_data("api_counties"), ~county, "normal", rng = 1)
#' head(compare_direct(fit))
#' @export
compare_direct <- function(fit, statistics = NULL, by = NULL, data = NULL, ...) {
  arguments <- list(fit = check_fit(fit), statistics = statistics, by = by, data = data, ...)
  call_core("compare_direct", design_arguments(arguments))
}

# The arguments that reproduce a replicate design's estimates and variances.
replicate_columns <- function(design) {
  table <- design_variables(design)
  loadNamespace("survey") # for its weights() method, which a design read from a file does not bring
  replicates <- as.data.frame(stats::weights(design, "analysis"))
  names(replicates) <- paste0("design_replicate", seq_along(replicates))
  added <- add_columns(table, c(list(design_weight = design_weights(design)), replicates))
  list(
    data = added$table, weights = added$names[["design_weight"]], replicate_weights = unname(added$names[-1]),
    replicate_method = if (startsWith(design$type, "JK")) "jkn" else "other",
    replicate_scale = as.vector(design$scale * design$rscales), mse = isTRUE(design$mse), fay = NULL
  )
}
