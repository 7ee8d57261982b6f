#' A population's cells, from its margins
#'
#' The cells have the margins' sizes and the sample's associations, as from raking. They serve as a `population`, and
#' a fit takes them as exact.
#'
#' This function masks [survey::rake()], and passes it any call whose first argument is a design.
#'
#' @param margins A list of data frames, files or [xtabs()] tables. Each has one or more columns of labels, and the
#'   sizes in `N` or `Freq`. For margins by area, give each the area's column.
#' @param like The sample: a data frame, a file, or a design, which brings its weights.
#' @param weights The sample's column of weights.
#' @param ... Only for [survey::rake()].
#' @return A data frame with each cell's labels and its size `N`, which need not be whole.
#' @examplesIf survdp_available()
#' schools <- survdp_data("api_population")
#' margins <- list(xtabs(~stype, schools), xtabs(~awards, schools))
#' rake(margins, like = survdp_data("apistrat"), weights = ~pw)
#' @export
rake <- function(margins, like, weights = NULL, ...) {
  if (if (missing(margins)) "design" %in% ...names() else is_design(margins)) {
    call <- sys.call()
    call[[1]] <- quote(survey::rake)
    return(eval.parent(call))
  }
  if (is.list(margins) && !is.data.frame(margins)) {
    margins <- unname(lapply(margins, function(x) if (is.table(x)) sizes_of_table(x) else x))
  }
  if (is_design(like)) {
    own <- design_weights(like)
    sample <- list(data = design_variables(like)[own != 0, , drop = FALSE], weights = weights)
    sample <- with_design_column(sample, "weights", own[own != 0], "design_weight")
    like <- sample$data
    weights <- sample$weights
  }
  call_core("rake", list(margins = margins, like = like, weights = weights, ...))
}
