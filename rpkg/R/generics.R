#' The usual methods for a fit
#'
#' `covariates()` sets each covariate in the survey beside the same in the population. The others are R's usual
#' methods. `tidy()` and `glance()` need the generics or broom package, and `autoplot()` needs ggplot2.
#'
#' @param object,x,formula A fit of [survdp()] or [fit_areas()]. `tidy()` and `autoplot()` take estimates too.
#' @param formula. Changes to the formula, such as `. ~ . - age`.
#' @param evaluate `FALSE` gives the new call, and does not fit it.
#' @param conf.level The intervals' probability; for estimates, by default that of `predict()`.
#' @param ... For `update()`, the arguments to change. The other methods take none.
#' @return
#' * `covariates()`: each covariate's `survey` and `population` mean or share, their `z`, the shares missing, the
#'   share of the variance `explained`, and any `note`.
#' * `coef()`: the posterior means of the intercept and the written-out terms, on the model's scale.
#' * `fitted()` and `residuals()`: a number for each sampled unit with a response, named by its row; or for each
#'   row of the areas' table, named by its area. The residuals are standard normal if the model is true.
#' * `model.frame()`: those units' response, covariates and areas. `nobs()` counts them.
#' * `tidy()`: a row for each main parameter, or for each estimate. `glance()`: one row on the whole fit.
#' * `autoplot()`: for a fit, the residuals against the fitted values; for estimates, their intervals.
#' @examplesIf survdp_available()
#' schools <- survdp_data("api_sample")
#' fit <- survdp(api00 ~ meals, schools, survdp_data("api_population"), ~county, draws = 400, rng = 1)
#' coef(fit)
#' qqnorm(residuals(fit))
#' covariates(update(fit, . ~ . + stype))
#' @export
covariates <- function(object) call_core("covariates", on = check_fit(object))

# nolint start: object_name_linter.

#' @rdname covariates
#' @importFrom stats coef
#' @export
coef.survdp_fit <- function(object, ...) {
  main <- call_core("hyperparameters", on = object)
  slopes <- intersect(c("theta", "beta"), main)
  table <- parameters(object, if (length(slopes)) slopes else main)
  stats::setNames(table$mean, sub("^beta\\[(.*)\\]$", "\\1", table$parameter))
}

by_row <- function(object, column, ...) {
  if (...length()) refuse("There is one kind of fitted value and of residual, so give the fit alone.")
  table <- call_core("residuals", on = object)
  stats::setNames(table[[column]], table[[1]])
}

#' @rdname covariates
#' @importFrom stats fitted
#' @export
fitted.survdp_fit <- function(object, ...) by_row(object, "fitted", ...)

#' @rdname covariates
#' @importFrom stats residuals
#' @export
residuals.survdp_fit <- function(object, ...) by_row(object, "residual", ...)

#' @rdname covariates
#' @importFrom stats model.frame
#' @export
model.frame.survdp_fit <- function(formula, ...) {
  table <- call_core("model_frame", on = formula)
  `row.names<-`(table[-1], make.unique(as.character(table[[1]])))
}

#' @rdname covariates
#' @importFrom stats nobs
#' @export
nobs.survdp_fit <- function(object, ...) call_core("nobs", on = object)

#' @rdname covariates
#' @importFrom stats formula
#' @export
formula.survdp_fit <- function(x, ...) {
  sides <- call_core("sides", on = x)
  as_formula(as.name(sides[1]), str2lang(sides[2]), parent.frame())
}

# Nothing is evaluated, since the text may come from someone else's file.
as_formula <- function(left, right, env) structure(call("~", left, right), class = "formula", .Environment = env)

#' @rdname covariates
#' @importFrom stats update
#' @export
update.survdp_fit <- function(object, formula., ..., evaluate = TRUE) {
  call <- object[["call"]]
  if (is.null(call)) refuse("This fit does not hold the call that made it. Fit the new model from the data.")
  if (!missing(formula.)) {
    old <- formula(object)
    filled <- function(side, own) do.call(substitute, list(side, list(. = own)))
    left <- if (length(formula.) == 3) filled(formula.[[2]], old[[2]]) else old[[2]]
    right <- filled(formula.[[length(formula.)]], old[[3]])
    # The core simplifies any formula, but R must drop a term (1 | group), and cannot where there is a dot.
    if (!"." %in% all.vars(right)) right <- stats::update.formula(old, formula.)[[3]]
    call$formula <- as_formula(left, right, parent.frame())
  }
  changes <- match.call(expand.dots = FALSE)$...
  if (length(changes) > sum(nzchar(names(changes)))) refuse("Give the arguments to change by name.")
  for (name in names(changes)) call[name] <- changes[name]
  if (evaluate) eval(call, parent.frame()) else call
}

#' @rdname covariates
#' @exportS3Method generics::tidy
tidy.survdp_fit <- function(x, conf.level = 0.95, ...) {
  table <- summary(x)$parameters
  bounds <- unname(confint(x, level = conf.level)[table$parameter, , drop = FALSE])
  data.frame(term = table$parameter, estimate = table$mean, std.error = table$sd, conf.low = bounds[, 1],
             conf.high = bounds[, 2], rhat = table$r_hat, ess = table$ess_bulk)
}

#' @rdname covariates
#' @exportS3Method generics::tidy
tidy.survdp_estimates <- function(x, conf.level = NULL, ...) {
  table <- as.data.frame(x)
  if (!is.null(conf.level)) table[c("lower", "upper")] <- summary(x, conf.level)[c("lower", "upper")]
  names(table)[match(c("sd", "lower", "upper"), names(table))] <- c("std.error", "conf.low", "conf.high")
  table
}

#' @rdname covariates
#' @exportS3Method generics::glance
glance.survdp_fit <- function(x, ...) {
  table <- tidy.survdp_fit(x)
  worst <- function(values, pick) if (any(is.finite(values))) pick(values, na.rm = TRUE) else NA_real_
  data.frame(model = x$model, nobs = nobs(x), max.rhat = worst(table$rhat, max), min.ess = worst(table$ess, min),
             warnings = length(x$description$notes))
}

mapped <- function(...) do.call(ggplot2::aes, lapply(list(...), as.name))

#' @rdname covariates
#' @exportS3Method ggplot2::autoplot
autoplot.survdp_fit <- function(object, ...) {
  ggplot2::ggplot(call_core("residuals", on = object), mapped(x = "fitted", y = "residual")) +
    ggplot2::geom_hline(yintercept = 0, colour = "grey60") +
    ggplot2::geom_point(alpha = 0.5, na.rm = TRUE)
}

#' @rdname covariates
#' @exportS3Method ggplot2::autoplot
autoplot.survdp_estimates <- function(object, ...) {
  state <- whole_state(object)
  labels <- if (length(state$by)) group_labels(state)[rows_of(object)] else rep("All", nrow(object))
  table <- as.data.frame(object)[c("statistic", "estimate", "lower", "upper")]
  first <- table$statistic == table$statistic[1]
  table$group <- factor(labels, unique(c(labels[first][order(table$estimate[first])], labels)))
  ggplot2::ggplot(table, mapped(x = "estimate", y = "group", xmin = "lower", xmax = "upper")) +
    ggplot2::geom_linerange(colour = "grey50", na.rm = TRUE) +
    ggplot2::geom_point(na.rm = TRUE) +
    ggplot2::facet_wrap("statistic", scales = "free_x") +
    ggplot2::labs(x = paste0("Estimate and ", 100 * state$level, "% interval"), y = NULL)
}

# nolint end
