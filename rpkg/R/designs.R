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

# A model's arguments, with a design replaced by its rows and weights and, if the model is `clustered`, its clusters
# and strata; if `replicated`, its replicate weights. An argument that was given stays, so NA leaves that part out.
model_arguments <- function(arguments, clustered, replicated = FALSE) {
  design <- arguments[["data"]]
  doubt_groups(design)
  given <- names(Filter(Negate(is.null), arguments))
  if (replicated && inherits(design, "svyrep.design") &&
        !any(c("weights", "clusters", "strata", "replicate_weights") %in% given)) {
    own <- replicate_columns(design)
    own$data <- own$data[design_weights(design) != 0, , drop = FALSE]
    repeated <- intersect(setdiff(names(own), "data"), given)
    if (length(repeated)) refuse("The design already gives ", quoted(repeated), ". Leave it out, or give a data frame.")
    arguments[names(own)] <- own
  } else if (is_design(design)) {
    table <- design_variables(design)
    weights <- design_weights(design)
    kept <- weights != 0 # subset() may mark rows in this way
    arguments$data <- table[kept, , drop = FALSE]
    if (any(abs(weights[kept] / weights[kept][1] - 1) > 1e-9)) {
      arguments <- with_design_column(arguments, "weights", weights[kept], "design_weight")
    }
    if (inherits(design, "svyrep.design")) {
      doubt_unused_replicates(given)
    } else {
      arguments <- with_design_labels(arguments, design, kept, clustered)
    }
  }
  for (role in intersect(c("data", "population"), names(arguments))) {
    renamed <- role == "population" && !is.null(arguments[["population_area"]])
    area <- arguments[[if (renamed) "population_area" else "area"]]
    arguments[role] <- list(with_neutral_levels(arguments[[role]], area))
  }
  arguments
}

doubt_groups <- function(data) {
  if (length(groups <- grouping_columns(data))) {
    caution("A model does not use the groups of group_by() (", quoted(names(groups)), "). Name them in area, or in ",
            "predict()'s by, and ungroup() the data.")
  }
}

doubt_unused_replicates <- function(given) {
  if (!any(c("clusters", "replicate_weights") %in% given)) {
    caution("The design's replicate weights are not used, so the intervals may be too narrow. survdp() uses them, ",
            "unless it is given weights or strata.")
  }
}

with_design_column <- function(arguments, argument, values, name) {
  if (!is.null(arguments[[argument]])) return(arguments)
  added <- add_columns(arguments$data, structure(list(values), names = name))
  arguments$data <- added$table
  arguments[[argument]] <- unname(added$names)
  arguments
}

with_design_labels <- function(arguments, design, kept, clustered) {
  stages <- design$cluster[kept, , drop = FALSE]
  area <- as_columns(arguments[["area"]])
  stage <- first_unmodelled_stage(stages, arguments$data, area)
  if (!is.na(stage) && "questions" %in% names(arguments) && all(area %in% names(arguments$data))) {
    # Nothing can be learned of clusters that hold whole areas.
    clustered <- !length(area) || anyDuplicated(unique(cbind(stages[stage], arguments$data[area]))[-1]) > 0
  }
  if (!clustered) {
    if (!is.na(stage)) {
      caution("The design's clusters (", names(stages)[stage], ") are not a level of this model, so the intervals ",
              "may be too narrow. survdp() and fit_categorical() allow for clusters of which some area has several.")
    }
    return(arguments)
  }
  if (design$has.strata) arguments <- with_labels(arguments, "strata", design$strata[kept, 1, drop = FALSE])
  if (is.na(stage)) arguments else with_labels(arguments, "clusters", stages[stage])
}

# The labels go by their own column's name if the table has it, as the fit prints that name.
with_labels <- function(arguments, argument, labels) {
  name <- names(labels)
  if (is.null(arguments[[argument]]) && name %in% names(arguments$data) && same_groups(arguments$data[name], labels)) {
    arguments[[argument]] <- name
  }
  with_design_column(arguments, argument, labels[[1]], paste0("design_", argument))
}

same_groups <- function(one, other) {
  pairs <- nrow(unique(cbind(one, other)))
  pairs == nrow(unique(one)) && pairs == nrow(unique(other))
}

# A stage of single units has no clusters, and one whose clusters are the areas is in the model already.
first_unmodelled_stage <- function(stages, table, area) {
  if (!all(area %in% names(table))) area <- character()
  unmodelled <- function(stage) {
    is_level <- function(depth) same_groups(table[area[seq_len(depth)]], stages[stage])
    anyDuplicated(stages[[stage]]) > 0 && !any(vapply(seq_along(area), is_level, logical(1)))
  }
  Position(unmodelled, seq_along(stages))
}
