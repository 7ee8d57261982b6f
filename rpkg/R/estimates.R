#' Estimate population statistics
#'
#' Posterior estimates of each group's statistics, for the whole population: sampled units and others.
#'
#' @param object,x For `predict()` a fit, and otherwise its result.
#' @param what For a continuous response, statistics: `"mean"` (the default), `"total"`, `"median"`, a
#'   percentile such as `"q85"`, `"below:500"`, `"above:30"`, `"at_least:30"`, `"at_most:30"`, `"count_below:500"`,
#'   `"poverty_gap:500"`, `"poverty_severity:500"`, `"gini"`, `"quintile_share"`, `"theil"`, `"mld"` or `"sd"`. A line
#'   may be a column of the population, as in `"below:poverty_line"`, or relative to the whole population or to each
#'   period, as in `"below:60%median"` and `"below:60%period_median"`. For a yes/no,
#'   ordered or unordered response, `"share:yes"` or `"count:yes"`; by default every answer's share. For categorical
#'   answers, an event such as `list(attendance = "yes")`; by default every cell.
#' @param by Columns of the population table. The default is the outermost area and any period; `~1` or
#'   `character()` is the whole population.
#' @param level The intervals' probability. `summary()`, `confint()` and `plot()` default to that of `predict()`.
#' @param newdata Another population for a fit of [survdp()], such as the likely voters. All its units are predicted.
#'   `population` is another name for it, and a data frame may also come second.
#' @param parm Rows, by position or by a name such as `"mean"` or `"mean[Alameda]"`.
#' @param ... For `predict()`, by name: `weights` (a column of the population, such as household size: each unit
#'   counts that many times); `method` (`"exact"` forbids approximations); for categorical answers `quantity`
#'   (`"population"`, `"probability"`, `"expected"` or `"superpopulation"`); `progress`; and `rng`.
#'   Without `rng` the draws follow from the fit's seed. For `summary()`, `subtotals = TRUE` adds the coarser
#'   groups' rows. For `plot()`, graphical parameters; or with `shapes`, the
#'   map's `statistic`, `show` (`"estimate"`, `"sd"`, `"cv"`, `"width"`, `"lower"`, `"upper"` or `"exceedance"`),
#'   `threshold`, and `where`, `labels`, `unit` and `least_n` as in [report()].
#' @param shapes For a map, the areas' outlines: an `sf` or a file's path, with a column named as the area. Areas
#'   without a sample are hatched. It needs pysurvdp's `geo` extra.
#' @return `predict()` gives a data frame with the `by` columns, `statistic`, `n`, `N`, `estimate`, `sd`, `cv`,
#'   `lower` and `upper`. It also carries the draws, for [ranks()], [report()], [draws()] and the methods here.
#'   They stay through `[`, `filter()`, `arrange()` and `mutate()`, while those columns are unchanged. `summary()` gives
#'   a plain data frame. `confint()` gives a matrix.
#' @examplesIf survdp_available()
#' fit <- survdp(api00 ~ 1, survdp_data("api_sample"), survdp_data("api_counties"), ~county,
#'               model = "normal", rng = 1)
#' predict(fit, c("mean", "below:500"), by = ~1)
#' estimates <- predict(fit)
#' confint(estimates, 1:3, level = 0.9)
#' plot(estimates)
#' @importFrom stats predict
#' @export
predict.survdp_fit <- function(object, what = NULL, by = NULL, level = 0.95, ..., newdata = NULL) {
  if (is.data.frame(what) && is.null(newdata)) return(predict(object, NULL, by, level, ..., newdata = what))
  first <- structure(list(what), names = if (is.null(object[["questions"]])) "statistics" else "event")
  arguments <- c(first, list(by = by, ...), if (!is.null(newdata)) list(population = newdata))
  new_estimates(call_core("predict", arguments, on = object), object, level)
}

new_estimates <- function(state, fit, level) {
  state$fit <- fit
  state$level <- level
  if (!identical(level, 0.95)) state$summary <- call_core("summary", list(level = level), on = state)
  # In an environment, the draws stay out of what str() and dput() show.
  structure(state$summary, survdp = list2env(list(state = state), parent = emptyenv()),
            class = c("survdp_estimates", "data.frame"))
}

call_on_estimates <- function(x, name, arguments) {
  state <- state_of(x)
  if ("level" %in% names(arguments) && is.null(arguments$level)) arguments$level <- state$level
  call_core(name, arguments, on = state)
}

row_labels <- function(state) {
  if (!length(state$by)) return(state$rows$statistic)
  paste0(state$rows$statistic, "[", group_labels(state), "]")
}

group_labels <- function(state) {
  as_text <- function(x) if (is.double(x) && !is.object(x)) sprintf("%.16g", x) else as.character(x)
  do.call(paste, c(unname(lapply(state$rows[state$by], as_text)), sep = " / "))
}

#' @export
as.data.frame.survdp_estimates <- function(x, ...) {
  as.data.frame(structure(x, survdp = NULL, class = "data.frame"), ...)
}

#' @rdname predict.survdp_fit
#' @export
summary.survdp_estimates <- function(object, level = NULL, ...) {
  if (...length()) return(call_on_estimates(object, "summary", list(level = level, ...)))
  state <- whole_state(object)
  table <- call_core("summary", list(level = if (is.null(level)) state$level else level), on = state)
  `row.names<-`(table[rows_of(object), , drop = FALSE], NULL)
}

#' @rdname predict.survdp_fit
#' @export
confint.survdp_estimates <- function(object, parm, level = NULL, ...) {
  state <- whole_state(object)
  if (is.null(level)) level <- state$level
  interval_matrix(summary(object, level, ...), row_labels(state)[rows_of(object)], if (!missing(parm)) parm, level)
}

#' Compare the groups' estimates
#'
#' These work on the joint draws of all groups.
#'
#' * `differences()` gives each other group less `reference`, and the `probability` of a positive difference.
#'   With `ratio = TRUE` it gives their ratios, and the probability of one above 1.
#' * `relative_to()` gives the same as estimates, to map, rank or report.
#' * `ranks()` gives each group's mean rank (1 is the largest), and its chances of being highest and lowest.
#' * `exceedance()` gives the `probability` that each true value is above `threshold`.
#'
#' @param estimates The result of [predict()][predict.survdp_fit].
#' @param reference A group's label, or a list with one for each `by` column. A label of one of several
#'   columns, such as `2019` or `list(year = 2019)`, gives each area's change from that period.
#' @param level The intervals' probability; by default that of `predict()`.
#' @param threshold A number.
#' @param ... For `ranks()`, `within` names `by` columns, such as the period, in which the ranks start again; and
#'   `top = 5` adds the chances of being among the five highest and lowest. For `differences()` and `relative_to()`,
#'   `ratio`.
#' @return A data frame. That of `relative_to()` is like the result of `predict()`.
#' @examplesIf survdp_available()
#' fit <- survdp(api00 ~ 1, survdp_data("api_sample"), survdp_data("api_counties"), ~county,
#'               model = "normal", rng = 1)
#' estimates <- predict(fit)
#' head(ranks(estimates))
#' head(differences(estimates, "Alameda"))
#' head(exceedance(estimates, 700))
#' @export
ranks <- function(estimates, level = NULL, ...) call_on_estimates(estimates, "ranks", list(level = level, ...))

#' @rdname ranks
#' @export
differences <- function(estimates, reference, level = NULL, ...) {
  call_on_estimates(estimates, "differences", list(reference = as_reference(reference, estimates), level = level, ...))
}

#' @rdname ranks
#' @export
relative_to <- function(estimates, reference, ...) {
  changed(estimates, "relative_to", list(reference = as_reference(reference, estimates), ...))
}

as_reference <- function(reference, estimates) {
  by_column <- !is.null(names(reference)) && all(names(reference) %in% state_of(estimates)$by)
  if (by_column) as.list(reference) else unname(reference)
}

#' @rdname ranks
#' @export
exceedance <- function(estimates, threshold, ...) {
  call_on_estimates(estimates, "exceedance", list(threshold = threshold, ...))
}

#' Write a report, a workbook or a table
#'
#' `report()` writes one self-contained HTML page: the findings with their maps, then the methods, the checks and
#' every estimate. `workbook()` writes an Excel workbook with a formatted sheet for each statistic, and one of notes.
#' `write_estimates()` writes the plain table to a `.csv`, `.tsv`, `.xlsx`, `.parquet`, `.dta` or `.json` file.
#'
#' @inheritParams ranks
#' @param path The file to write.
#' @param ... By name. All take `least_n`, the sample size below which a
#'   group is withheld. `workbook()` and `write_estimates()` take `subtotals`: `TRUE` adds the coarser groups' rows,
#'   or give a list of groupings such as `list(~region, ~1)`.
#'   `report()` and `workbook()` take `title`; `labels`, such as `c(income = "Household income")`;
#'   `unit`; and `largest_cv`, above which an estimate is marked unreliable. `report()` takes `shapes`, an `sf` or a
#'   file's path; `where`, such as `c(sex = "female")`; and `check`, which is `TRUE` or the result of `check()`.
#' @return `path`, invisibly.
#' @examplesIf survdp_available()
#' fit <- survdp(income ~ 1, survdp_data("family_income"), population = 648, rng = 1)
#' report(predict(fit, c("mean", "median")), tempfile(fileext = ".html"))
#' @export
report <- function(estimates, path, level = NULL, ...) {
  call_on_estimates(estimates, "report", list(path = path.expand(path), level = level, ...))
  invisible(path)
}

#' @rdname report
#' @export
workbook <- function(estimates, path, level = NULL, ...) {
  call_on_estimates(estimates, "workbook", list(path = path.expand(path), level = level, ...))
  invisible(path)
}

#' @rdname report
#' @export
write_estimates <- function(estimates, path, level = NULL, ...) {
  call_on_estimates(estimates, "write", list(path = path.expand(path), level = level, ...))
  invisible(path)
}
