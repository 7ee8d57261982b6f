# What the models and direct() take from a design of the survey package.

is_design <- function(x) inherits(x, c("survey.design", "svyrep.design"))

design_variables <- function(design) {
  if (!inherits(design, c("survey.design2", "pps", "svyrep.design")) || !is.data.frame(design$variables)) {
    refuse("A ", class(design)[1], " design cannot be used. Give a data frame, and name its column of weights.")
  }
  as.data.frame(design$variables)
}

design_weights <- function(design) {
  as.vector(unlist(if (inherits(design, "svyrep.design")) design$pweights else 1 / design$prob))
}

# Adds columns under names that the table does not use in any letter case, and says which.
add_columns <- function(table, columns) {
  chosen <- names(columns)
  while (any(tolower(chosen) %in% tolower(names(table)))) chosen <- paste0(chosen, "_")
  table[chosen] <- columns
  list(table = table, names = structure(chosen, names = names(columns)))
}

# A model's arguments, with a design replaced by its rows and, if the model takes them, its weights.
model_arguments <- function(arguments, weighted) {
  design <- arguments[["data"]]
  if (is_design(design)) {
    table <- design_variables(design)
    weights <- design_weights(design)
    kept <- weights != 0 # subset() may mark rows in this way
    unequal <- any(abs(weights[kept] / weights[kept][1] - 1) > 1e-9)
    if (unequal && !weighted) {
      caution("This model takes no weights, so the design's unequal weights are not used. It is right only if ",
              "the chance of selection is unrelated to the answers, given the areas and covariates.")
    } else if (unequal && is.null(arguments[["weights"]])) {
      added <- add_columns(table, list(design_weight = weights))
      table <- added$table
      arguments$weights <- added$names
    }
    arguments$data <- table[kept, , drop = FALSE]
    doubt_clusters(design, arguments$data, kept, as_columns(arguments[["area"]]))
  }
  for (role in intersect(c("data", "population"), names(arguments))) {
    renamed <- role == "population" && !is.null(arguments[["population_area"]])
    area <- arguments[[if (renamed) "population_area" else "area"]]
    arguments[role] <- list(with_neutral_levels(arguments[[role]], area))
  }
  arguments
}

doubt_clusters <- function(design, table, kept, area) {
  if (inherits(design, "svyrep.design")) {
    return(caution("The design's replicate weights are not used. If the sample is clustered, name the ",
                   "clusters in area, or the intervals may be too narrow."))
  }
  psu <- design$cluster[kept, 1]
  if (!anyDuplicated(psu) || !all(area %in% names(table))) return()
  same_groups <- function(depth) {
    groups <- table[area[seq_len(depth)]]
    pairs <- nrow(unique(cbind(groups, psu)))
    pairs == nrow(unique(groups)) && pairs == length(unique(psu))
  }
  if (!any(vapply(seq_along(area), same_groups, logical(1)))) {
    caution("The design's clusters (", names(design$cluster)[1], ") are not a level of the model, so the ",
            "intervals may be too narrow. Name them in area.")
  }
}

# The arguments of direct(), with a design replaced by the columns that reproduce its estimates and variances.
design_arguments <- function(arguments) {
  if (!is_design(arguments[["data"]])) return(arguments)
  design <- arguments[["data"]]
  own <- if (inherits(design, "svyrep.design")) replicate_columns(design) else design_columns(design)
  others <- arguments[names(arguments) != "data"]
  repeated <- intersect(names(own), names(others))
  if (length(repeated)) refuse("The design already gives ", quoted(repeated), ". Leave it out, or give a data frame.")
  if (is.null(others[["lonely_psu"]])) others$lonely_psu <- getOption("survey.lonely.psu")
  c(others, own)
}

design_columns <- function(design) {
  check_plain_design(design)
  sizes <- design$fpc$popsize
  stages <- seq_len(if (is.null(sizes) || isTRUE(getOption("survey.ultimate.cluster"))) 1 else ncol(sizes))
  for (stage in stages) check_stage(design, stage)
  per_stage <- function(prefix, f) structure(lapply(stages, f), names = paste0(prefix, stages))
  units <- per_stage("design_unit", function(stage) design$cluster[[stage]])
  fractions <- if (!is.null(sizes)) {
    per_stage("design_fpc", function(stage) design$fpc$sampsize[, stage] / sizes[, stage])
  }
  added <- add_columns(design_variables(design), c(
    list(design_weight = design_weights(design), design_stratum = design$strata[[1]]), units, fractions
  ))
  list(
    data = added$table, weights = added$names[["design_weight"]],
    strata = if (design$has.strata) added$names[["design_stratum"]],
    clusters = unname(added$names[names(units)]), fpc = if (!is.null(sizes)) added$names[names(fractions)]
  )
}

check_plain_design <- function(design) {
  kinds <- c(
    "calibration or post-stratification" = !is.null(design[["postStrata"]]),
    "a PPS variance" = inherits(design, "pps") || isTRUE(design[["pps"]]),
    "two phases" = inherits(design, c("twophase", "twophase2"))
  )
  if (any(kinds)) {
    refuse("direct() cannot honour a design with ", names(which(kinds))[1], ". Use survey::svymean() on it",
           if (kinds[1]) ", or make a replicate design with survey::as.svrepdesign() and calibrate that", ".")
  }
  design_variables(design)
  if (isTRUE(getOption("survey.adjust.domain.lonely"))) {
    caution("direct() does not follow the option survey.adjust.domain.lonely.")
  }
}

check_stage <- function(design, stage) {
  unit <- design$cluster[[stage]]
  stratum <- match(design$strata[[stage]], unique(design$strata[[stage]]))
  if (stage > 1 && max(stratum) > length(unique(design$cluster[[stage - 1]]))) {
    refuse("direct() cannot honour strata at stage ", stage, ". Use survey::svymean() on this design.")
  }
  if (any(tabulate(stratum[!duplicated(unit)], max(stratum))[stratum] != design$fpc$sampsize[, stage])) {
    refuse("This design is a subset, and has lost units that count in the variance. ",
           "Give direct() the whole design, and name the domain in by.")
  }
}
