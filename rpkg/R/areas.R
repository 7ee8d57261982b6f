#' Fit direct estimates of areas
#'
#' Area-level models, for direct estimates with standard errors: Fay-Herriot and its relatives. They can borrow
#' from neighbouring areas and from other periods.
#'
#' @inheritParams survdp
#' @param formula A formula such as `estimate ~ 1` or `estimate ~ x1 + x2`, or the estimates' column.
#' @param data A data frame or file with one row for each area, or each area and period, such as [direct()]
#'   returns. A row without an estimate is predicted.
#' @param area The column of the areas' labels, or several that name an area together.
#' @param sd The column of standard errors. One that is zero or missing is smoothed.
#' @param ... By name:
#'   * in place of `sd`, `margin` (a margin of error) or `limits` (one or two columns), with their `margin_level`;
#'   * `exact = TRUE`, to hold the rows whose error is 0 at their own figures;
#'   * `size`, the column of population sizes, for totals and groups of areas;
#'   * `n` or `df`, with which the standard errors are treated as estimates;
#'   * `transform`: `"log"`, `"logit"` or `"arcsine"`;
#'   * `model`: `"normal"` (the default), `"t"` or `"dpm"`;
#'   * `neighbours`: an `sf`, an `nb` or `listw` whose `region.id` holds the areas' labels, a data frame of pairs,
#'     a named list, a matrix with the labels as row names, or a file. With `partial = TRUE` they may name areas that
#'     `data` lacks;
#'   * `time`, the column of periods; `missing`, `guess`, `draws`, `chains` and `progress`.
#' @return A [survdp_fit]. [predict()][predict.survdp_fit] gives each row's estimate, or each group's.
#' @examplesIf survdp_available()
#' counties <- suppressWarnings(direct(~api00, survdp_data("api_sample"), by = ~county))
#' fit <- suppressWarnings(fit_areas(estimate ~ 1, counties, area = ~county, sd = ~sd, n = ~n,
#'                                   draws = 400, rng = 1))
#' head(predict(fit))
#' @export
fit_areas <- function(formula, data, area, sd = NULL, ..., rng = NULL) {
  given <- list(formula = formula, data = data, area = area, sd = sd, ...)
  arguments <- formula_first(given)
  data <- arguments[["data"]]
  if (is_design(data)) refuse("fit_areas() takes direct estimates. Make them from the design with direct().")
  arguments["data"] <- list(with_neutral_levels(data, c(as_columns(area), as_columns(arguments[["time"]]))))
  with_call(call_seeded("fit_areas", arguments, rng), match.call(), is_piped(given))
}

# nolint start: object_name_linter.

# The spdep package lists each area's neighbours by position, with 0 for none. Paired with itself, an island is named.
#' @export
encode.nb <- function(x, name = "") {
  labels <- attr(x, "region.id")
  if (length(labels) != length(x)) {
    refuse("The nb needs the areas' labels. Set them with attr(nb, \"region.id\") <- labels.")
  }
  others <- lapply(unclass(x), function(positions) positions[positions > 0])
  pairs <- data.frame(area = labels[c(seq_along(others), rep(seq_along(others), lengths(others)))],
                      neighbour = labels[c(seq_along(others), unlist(others))])
  # Unless it is given labels, spdep makes up "1", "2" and so on. Python checks those against the table.
  labelled <- any(c("row.names", "region.id") %in% names(attr(x, "call")))
  if (!labelled && identical(as.vector(labels), as.character(seq_along(x)))) {
    names(pairs) <- c("spdep position", "spdep neighbour")
  }
  encode(pairs)
}

#' @export
encode.listw <- function(x, name = "") encode(x$neighbours, name)

#' @export
encode.matrix <- function(x, name = "") {
  if (name != "neighbours") return(encode.default(x, name))
  if (nrow(x) == ncol(x) && is.null(colnames(x))) colnames(x) <- rownames(x)
  if (ncol(x) != 2 && is.null(colnames(x))) refuse("A matrix of neighbours needs the areas' labels as row names.")
  encode(as.data.frame(x))
}

#' @export
encode.Matrix <- function(x, name = "") encode(as.matrix(x), name)

# nolint end
