#' Design-based estimates
#'
#' Means, totals, proportions, percentiles and indicators of poverty and inequality, with the standard errors and
#' design effects of the survey package.
#'
#' A [survey::svydesign()] gives its strata, clusters, weights and fpc, and any adjustments by `postStratify()`,
#' `rake()` or `calibrate()`. The options `survey.lonely.psu` and `survey.ultimate.cluster` are followed. Such a
#' design is refused if it has a PPS variance, two phases, or strata or calibration within clusters.
#'
#' A [survey::svrepdesign()] gives its weights, replicate weights, scales, `mse` and `degf`.
#'
#' Either may be a `subset()`, or come from srvyr. The groups of `group_by()` come before those in `by`.
#'
#' @inheritParams survdp
#' @param response A column's name, or a formula such as `~api00`. A factor gives each level's proportion. Several
#'   columns are plausible values of one variable, and are pooled by Rubin's rules.
#' @param by The columns whose combinations are the domains.
#' @param ... By name: `statistics`, `level`, `interval`, `df`, `missing`,
#'   `categorical` and `lonely_psu`; `where`, a condition such as `~age >= 18`; `reference` and `ratio`, to compare
#'   domains; and unless `data` is a design, the columns `strata`, `clusters`, `weights`, `fpc`, `calibration` and
#'   `replicate_weights`, with `replicate_method`, `replicate_scale`, `fay` and `mse`.
#' @return A data frame with the `by` columns, `statistic`, `n`, `estimate`, `sd`, `lower`, `upper`, `deff` and
#'   `deff_kish`. With a `reference`, `p_value` takes the place of the last two.
#' @examplesIf survdp_available()
#' direct(~api00, survdp_data("apistrat"), strata = ~stype, weights = ~pw, fpc = ~fpc,
#'        statistics = c("mean", "median", "gini"))
#' @export
direct <- function(response, data, by = NULL, ...) {
  arguments <- formula_first(list(response = response, data = data, by = by, ...))
  data <- arguments[["data"]]
  if (any(nzchar(names(arguments[["reference"]])))) {
    by_column <- all(names(arguments$reference) %in% c(names(grouping_columns(data)), as_columns(by)))
    arguments$reference <- if (by_column) as.list(arguments$reference) else unname(arguments$reference)
  }
  given <- design_arguments(arguments)
  found <- call_core("direct", given)
  if (identical(arguments[["df"]], "domain") && is.null(found[["df"]])) found$df <- given[["df"]]
  found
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
#' @param ... By name: `level`, `event`, `rng`,
#'   `population_weights` (so that both sides count people), and as in
#'   [direct()], `strata`, `clusters`, `weights`, `fpc`, `where`, `calibration`, `df`, `interval`, `missing`,
#'   `replicate_weights`, `replicate_method`, `replicate_scale`, `fay` and `mse`. The default of `lonely_psu` is
#'   `"adjust"`, or for a design the option `survey.lonely.psu`.
#' @return A data frame with the columns of [predict()][predict.survdp_fit], the direct figures, Cochran's
#'   `deff`, and `gain`: the direct variance over the posterior's.
#' @examplesIf survdp_available()
#' fit <- survdp(api00 ~ 1, survdp_data("api_sample"), survdp_data("api_counties"), ~county,
#'               model = "normal", rng = 1)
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
  labels <- colnames(design$repweights) # so that a message names the user's column
  names(replicates) <- paste0("design_replicate", seq_along(replicates), if (length(labels)) paste0("_", labels))
  added <- add_columns(table, c(list(design_weight = design_weights(design)), replicates))
  list(
    data = added$table, weights = added$names[["design_weight"]], replicate_weights = unname(added$names[-1]),
    replicate_method = if (startsWith(design$type, "JK")) "jkn" else "other",
    replicate_scale = as.vector(design$scale * design$rscales), mse = isTRUE(design$mse), fay = NULL
  )
}
