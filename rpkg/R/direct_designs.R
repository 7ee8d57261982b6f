# What direct() and compare_direct() take from a design of the survey package, or from srvyr's.

# The arguments of direct(), with a design replaced by the columns that reproduce its estimates and variances.
design_arguments <- function(arguments) {
  design <- arguments[["data"]]
  if (inherits(design, "svyimputationList")) {
    refuse("direct() takes one design. Put each imputation's response in a column of it, and name them all.")
  }
  if (inherits(arguments[["calibration"]], "formula")) arguments$calibration <- deparse1(arguments$calibration)
  if (is_design(design)) {
    own <- if (inherits(design, "svyrep.design")) replicate_columns(design) else design_columns(design)
    repeated <- intersect(setdiff(names(own), c("data", "inside")), names(arguments))
    if (length(repeated)) refuse("The design already gives ", quoted(repeated), ". Leave it out, or give a data frame.")
    if (is.null(arguments[["lonely_psu"]])) arguments$lonely_psu <- getOption("survey.lonely.psu")
    if (inherits(design, "svyrep.design")) arguments$df <- replicate_df(design, arguments)
    arguments <- c(arguments[names(arguments) != "data"], own)
  }
  groups <- grouping_columns(design)
  if (length(groups)) {
    arguments$data <- as.data.frame(arguments$data)
    arguments$data[names(groups)] <- groups[pmin(seq_len(nrow(arguments$data)), nrow(groups)), , drop = FALSE]
    arguments$by <- union(names(groups), unlist(as_columns(arguments[["by"]])))
  }
  with_condition(arguments)
}

# The columns by which dplyr's or srvyr's group_by() has grouped the data.
grouping_columns <- function(data) {
  table <- if (is_design(data)) data$variables else data
  if (!inherits(table, "grouped_df")) return(NULL)
  parts <- lapply(setdiff(names(attr(table, "groups")), ".rows"), function(name) {
    if (!inherits(table[[name]], "srvyr_interaction")) return(as.data.frame(table)[name])
    key <- as.data.frame(attr(table[[name]], "crosswalk"))
    key[match(unclass(table[[name]]), key[[ncol(key)]]), -ncol(key), drop = FALSE]
  })
  do.call(cbind, parts)
}

# `where` as text, joined with a subset's rows. A formula is worked out in R, unless the data are a file.
with_condition <- function(arguments) {
  where <- arguments[["where"]]
  inside <- if (is.null(arguments[["inside"]])) TRUE else arguments$inside
  if (inherits(where, "formula")) {
    if (is.data.frame(arguments[["data"]])) inside <- inside & rows_that_meet(where, arguments$data, inside)
    where <- if (!is.data.frame(arguments[["data"]])) deparse1(where[[length(where)]])
  }
  if (length(where) > 1) refuse("where must be a formula, such as ~age >= 18, or that as text.")
  if (!any(inside)) refuse("No row of the sample is left by the subset, or by where.")
  if (!all(inside)) {
    added <- add_columns(arguments$data, list(design_subset = as.vector(inside)))
    arguments$data <- added$table
    where <- paste(c(added$names, sprintf("(%s)", where)), collapse = " & ")
  }
  arguments$inside <- NULL
  arguments$where <- where
  arguments
}

# The rows that stand for lost units come last, and the formula does not see them.
rows_that_meet <- function(where, table, inside) {
  own <- seq_len(min(nrow(table), attr(inside, "rows")))
  met <- eval(where[[length(where)]], table[own, , drop = FALSE], environment(where))
  if (!is.logical(met) || length(met) != length(own)) refuse("where must be TRUE or FALSE in each row.")
  seq_len(nrow(table)) %in% which(met)
}

# survey uses a replicate design's own degf wherever it needs one. One that the user set holds in domains too.
replicate_df <- function(design, arguments) {
  df <- arguments[["df"]]
  asked <- if (is.null(df) && identical(tolower(arguments[["interval"]]), "beta")) "domain" else tolower(df)
  own <- design[["degf"]]
  parts <- c(arguments[["where"]], if (identical(asked, "domain")) c(arguments[["by"]], grouping_columns(design)))
  holds <- isTRUE(attr(own, "set-by-user")) || !length(parts)
  if (all(holds, isTRUE(own > 0), isTRUE(asked %in% c("design", "domain")))) as.vector(own) else df
}

design_columns <- function(design) {
  check_plain_design(design)
  sizes <- design$fpc$popsize
  depth <- if (is.null(sizes)) 1 else ncol(sizes)
  if (isTRUE(getOption("survey.ultimate.cluster") >= 1)) depth <- min(depth, getOption("survey.ultimate.cluster"))
  stages <- seq_len(depth)
  lost <- do.call(rbind, lapply(stages, lost_units, design = design))
  own <- length(design$prob)
  row <- c(seq_len(own), lost$row)
  lost_at <- c(rep(Inf, own), lost$stage)
  per_stage <- function(prefix, f) structure(lapply(stages, f), names = paste0(prefix, stages))
  units <- per_stage("design_unit", function(stage) {
    ifelse(lost_at <= stage, paste("lost unit", seq_along(row)), as.character(design$cluster[[stage]])[row])
  })
  fractions <- if (!is.null(sizes)) {
    per_stage("design_fpc", function(stage) {
      ifelse(lost_at < stage, 1, (design$fpc$sampsize[, stage] / sizes[, stage])[row])
    })
  }
  weights <- c(design_weights(design), numeric(nrow(lost)))
  table <- design_variables(design)
  if (nrow(lost)) table <- table[row, , drop = FALSE]
  added <- add_columns(table, c(
    list(design_weight = weights, design_stratum = design$strata[[1]][row]), units, fractions
  ))
  c(list(
    data = added$table, weights = added$names[["design_weight"]],
    strata = if (design$has.strata) added$names[["design_stratum"]],
    clusters = unname(added$names[names(units)]), fpc = if (!is.null(sizes)) added$names[names(fractions)],
    inside = structure(weights != 0, rows = own) # a subset of a calibrated design has weights of 0
  ), if (length(design[["postStrata"]])) list(calibration = calibration_record(design$postStrata)))
}

# subset() drops rows, but keeps each stratum's number of units. A copy of one of its rows stands for each lost unit.
lost_units <- function(stage, design) {
  stratum <- match(design$strata[[stage]], unique(design$strata[[stage]]))
  if (stage > 1 && max(stratum) > length(unique(design$cluster[[stage - 1]]))) {
    refuse("direct() cannot honour strata at stage ", stage, ". Use survey::svymean() on this design.")
  }
  first <- which(!duplicated(stratum))
  kept <- tabulate(stratum[!duplicated(data.frame(stratum, design$cluster[[stage]]))])
  row <- rep(first, design$fpc$sampsize[first, stage] - kept)
  data.frame(row = row, stage = rep(stage, length(row)))
}

# Each adjustment as a regression, with the weights and in the order that survey::svyrecvar() uses.
calibration_record <- function(adjustments) {
  by_group <- function(x, fitting) {
    weights <- as.vector(attr(x, "weights"))
    data.frame(weights = replace(weights, weights == 0 & fitting == 0, 1), fitting = as.vector(fitting),
               group = as.vector(x))
  }
  steps <- list()
  order <- integer()
  for (x in adjustments) {
    found <- if (inherits(x, "greg_calibration")) {
      if (x$stage != 0) refuse("direct() cannot honour calibration within clusters. Use survey::svymean() on it.")
      basis <- if (isS4(x$qr)) as.matrix(Matrix::qr.Q(x$qr)) else qr.Q(x$qr)[, seq_len(x$qr$rank), drop = FALSE]
      list(data.frame(weights = as.vector(x$w), fitting = 1, x = unname(basis)))
    } else if (inherits(x, "raking")) {
      lapply(unname(unclass(x)), by_group, fitting = 1)
    } else {
      list(by_group(x, attr(x, "oldweights")))
    }
    order <- c(order, rep(length(steps) + seq_along(found), if (inherits(x, "raking")) 10 else 1))
    steps <- c(steps, found)
  }
  record("Calibration", list(steps = steps, order = order))
}

check_plain_design <- function(design) {
  kinds <- c(
    "a PPS variance" = inherits(design, "pps") || isTRUE(design[["pps"]]),
    "two phases" = inherits(design, c("twophase", "twophase2"))
  )
  if (any(kinds)) {
    refuse("direct() cannot honour a design with ", names(which(kinds))[1], ". Use survey::svymean() on it.")
  }
  if (!nrow(design_variables(design))) refuse("The design has no rows. Check the condition of its subset.")
  if (isTRUE(getOption("survey.adjust.domain.lonely"))) {
    caution("direct() does not follow the option survey.adjust.domain.lonely.")
  }
}
