#' Fitted models
#'
#' What [survdp()], [fit_categorical()] and [fit_probit()] return. A fit is a list with `model`, `seed`, `area`
#' and the other attributes of the Python fit. It holds all its draws, so it survives [saveRDS()] and passes to
#' and from the workers of [parallel::mclapply()].
#'
#' @param object,x A fit.
#' @param names Parameters, such as `"mu"` for every area's. By default `parameters()` gives all, and
#'   `summary()` and `plot()` those by which convergence is judged.
#' @param parm Parameters or their elements, by name or position.
#' @param level The intervals' probability.
#' @param row.names,optional Not used.
#' @param ... For `parameters()`, `summary()` and `as.data.frame()`, `geweke = TRUE` adds Geweke's test. For
#'   `plot()`, graphical parameters.
#' @return `parameters()` and `as.data.frame()` give a data frame of each parameter's mean, sd, percentiles,
#'   R-hat and effective sizes; `summary()` prints it with the model's assumptions. `confint()` gives a matrix of
#'   equal-tailed posterior intervals. `plot()` draws the chains of up to nine parameters.
#' @seealso [predict.survdp_fit()], [draws()], [save_fit()]
#' @examplesIf survdp_available()
#' fit <- survdp(api00 ~ 1, survdp_data("api_sample"), survdp_data("api_counties"), ~county,
#'               model = "normal", rng = 1)
#' summary(fit)
#' confint(fit, "theta", level = 0.9)
#' plot(fit)
#' @name survdp_fit
NULL

#' @rdname survdp_fit
#' @export
parameters <- function(object, names = NULL, ...) {
  call_core("parameters", list(names = names, ...), on = check_fit(object))
}

check_fit <- function(x) {
  if (!inherits(x, "survdp_fit")) refuse("This needs a fit, such as survdp() returns, not a ", class(x)[1], ".")
  x
}

#' @export
print.survdp_fit <- function(x, ...) {
  facts <- c(unlist(x$description$facts), Seed = format(x$seed, scientific = FALSE))
  writeLines(c(x$description$title, paste0("  ", format(names(facts)), "  ", facts)))
  print_points("Warnings", x$description$notes)
  invisible(x)
}

print_points <- function(title, points) {
  if (length(points)) writeLines(c("", paste0(title, ":"), strwrap(paste("-", points), indent = 2, exdent = 4)))
}

#' @rdname survdp_fit
#' @export
summary.survdp_fit <- function(object, names = NULL, ...) {
  if (is.null(names)) names <- call_core("hyperparameters", on = object)
  structure(list(description = object$description, seed = object$seed, parameters = parameters(object, names, ...)),
            class = "summary.survdp_fit")
}

#' @export
print.summary.survdp_fit <- function(x, digits = 4, ...) {
  print.survdp_fit(x)
  print_points("Assumptions", x$description$assumptions)
  if (nrow(x$parameters)) {
    cat("\n")
    print(x$parameters, digits = digits, row.names = FALSE, ...)
  }
  invisible(x)
}

#' @rdname survdp_fit
#' @export
as.data.frame.survdp_fit <- function(x, row.names = NULL, optional = FALSE, ...) { # nolint: object_name_linter.
  options <- list(...)
  call_core("parameters", options[names(options) != "stringsAsFactors"], on = x)
}

#' @rdname survdp_fit
#' @importFrom stats confint
#' @export
confint.survdp_fit <- function(object, parm, level = 0.95, ...) {
  table <- call_core("parameter_intervals", list(level = level, ...), on = object)
  interval_matrix(table, table$parameter, if (!missing(parm)) parm, level)
}

interval_matrix <- function(table, labels, chosen, level) {
  percents <- paste(format(50 * c(1 - level, 1 + level), trim = TRUE, digits = 3, scientific = FALSE), "%")
  bounds <- matrix(c(table$lower, table$upper), ncol = 2, dimnames = list(labels, percents))
  if (is.null(chosen)) bounds else bounds[positions(labels, chosen), , drop = FALSE]
}

# "mu" picks mu[Alameda], mu[Amador] and so on.
positions <- function(labels, chosen) {
  if (!is.character(chosen)) return(chosen)
  stems <- sub("\\[.*", "", labels)
  unknown <- setdiff(chosen, c(labels, stems))
  if (length(unknown)) refuse("There is no ", quoted(unknown), ". Choose from ", quoted(unique(stems)), ".")
  unlist(lapply(chosen, function(name) which(labels == name | stems == name)))
}

#' Save and load a fit in pysurvdp's format
#'
#' Python's `pysurvdp.load` reads these files, and `load_fit()` reads Python's. Within R, [saveRDS()] works too.
#'
#' @param fit A fit.
#' @param path The file.
#' @return `save_fit()` invisibly returns `path`, and `load_fit()` a [survdp_fit].
#' @examplesIf survdp_available()
#' fit <- survdp(income ~ 1, survdp_data("family_income"), population = 648, rng = 1)
#' path <- save_fit(fit, tempfile())
#' load_fit(path)
#' @export
save_fit <- function(fit, path) {
  call_core("save", list(path = path.expand(path)), on = check_fit(fit))
  invisible(path)
}

#' @rdname save_fit
#' @export
load_fit <- function(path) call_core("load", list(path = path.expand(path)))
