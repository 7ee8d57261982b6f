# Arguments and results as the nodes that cross to Python. pysurvdp/bridge/values.py is the other end.

# Elsewhere a vector's names are a by-product, as in threshold = quantile(y, 0.9). A list always keeps its names.
keyed_arguments <- c("population", "n", "clusters", "event", "models", "categories", "parameters", "beta",
                     "labels", "standard", "to", "where")

as_mapping <- function(x) if (length(x)) x else structure(list(), names = character())

encode <- function(x, name = "") UseMethod("encode")

#' @export
encode.NULL <- function(x, name = "") list(type = "null")

#' @export
encode.raw <- function(x, name = "") list(type = "bytes", data = x)

#' @export
encode.formula <- function(x, name = "") encode(formula_as_text(x))

#' @export
encode.data.frame <- function(x, name = "") {
  list(type = "table", names = write_texts(names(x)), columns = unname(lapply(x, encode_column)),
       rows = encode_column(attr(x, "row.names")))
}

#' @export
encode.sf <- function(x, name = "") {
  if (name %in% c("shapes", "neighbours")) encode(sf_as_table(x), name) else NextMethod()
}

#' @export
encode.survdp_record <- function(x, name = "") {
  list(type = "record", class = attr(x, "python_class"), fields = encode(as_mapping(unclass(x)[names(x)])))
}

#' @export
encode.survdp_draws <- function(x, name = "") {
  list(type = "array", data = write_numbers(unclass(x)), shape = write_numbers(dim(x)))
}

#' @export
encode.survdp_fit <- function(x, name = "") encode_live(x$live, function() x$bytes)

#' @export
encode.survdp_state <- function(x, name = "") {
  encode_live(x$live, function() {
    record("Estimates", list(rows = x$rows, draws = structure(x$draws, class = "survdp_draws"), fit = x$fit,
                             heavy_tailed = x$heavy_tailed, notes = as.list(x$notes), events = x$events,
                             details = x$details, weights = x$weights, benchmarks = x$benchmarks))
  })
}

# A result's Python object does not outlive its process. It is then rebuilt from what R has kept.
encode_live <- function(live, saved) {
  bridge()
  if (is.null(live$handle) || reticulate::py_is_null_xptr(live$handle)) {
    live$handle <- call_core("revive", list(saved = saved()))$handle
  }
  list(type = "handle", handle = live$handle)
}

#' @export
encode.table <- function(x, name = "") {
  if (name == "population" && length(dim(x)) > 1) encode(sizes_of_table(x)) else encode.default(x, name)
}

#' @export
encode.default <- function(x, name = "") {
  if (is_design(x)) return(encode(design_variables(x)))
  if (is.matrix(x) && !is.table(x) && !is.null(colnames(x))) return(encode(as.data.frame(x)))
  check_passable(x, name)
  if (is.list(x)) {
    inner <- if (is.null(names(x))) rep(name, length(x)) else names(x)
    return(with_names(list(type = "list", items = unname(Map(encode, x, inner))), x, name))
  }
  if (name %in% keyed_arguments) with_names(encode_column(x), x, name) else encode_column(x)
}

# A cross-table also counts combinations that do not exist, such as a district in another county.
sizes_of_table <- function(x) {
  if (sum(nzchar(names(dimnames(x)))) < length(dim(x))) {
    refuse("Name the dimensions of the population's table, as xtabs(~county + district, census) does.")
  }
  sizes <- as.data.frame(x, responseName = "N", stringsAsFactors = FALSE, optional = TRUE)
  names(sizes) <- c(names(dimnames(x)), "N")
  sizes[is.na(sizes$N) | sizes$N != 0, ]
}

check_passable <- function(x, name) {
  if (is.function(x)) {
    refuse("Argument ", quoted(name), " cannot be an R function, since the work runs in parallel outside R. ",
           "Use one of the built-in choices, or the Python package.")
  }
  if (!is.list(x) && !is_flat(x)) {
    refuse("Argument ", quoted(name), " cannot be this ", class(x)[1], ". Give a vector, a list or a data frame.")
  }
}

with_names <- function(node, x, name) {
  keys <- names(x)
  if (is.null(keys)) return(node)
  if (anyNA(keys) || !all(nzchar(keys))) refuse("Name every element of ", quoted(name), ", or none.")
  if (anyDuplicated(keys)) refuse(quoted(keys[anyDuplicated(keys)]), " is named twice in ", quoted(name), ".")
  c(node, list(names = write_texts(keys)))
}

record <- function(python_class, fields, class = character()) {
  structure(fields, python_class = python_class, class = c(class, "survdp_record"))
}

decode <- function(node) {
  switch(node[["type"]],
    null = NULL,
    bytes = node[["data"]],
    handle = list2env(node["handle"], parent = emptyenv()),
    array = array(read_doubles(node[["data"]]), read_integers(node[["shape"]])),
    list = structure(lapply(node[["items"]], decode), names = read_texts(node[["names"]])),
    table = list2DF(structure(lapply(node[["columns"]], decode_column), names = read_texts(node[["names"]]))),
    record = decode_record(node[["class"]], decode(node[["fields"]])),
    decode_column(node)
  )
}

decode_record <- function(python_class, fields) {
  switch(python_class,
    Fit = structure(fields, class = "survdp_fit"),
    Estimates = structure(fields, class = "survdp_state"),
    record(python_class, fields, paste0("survdp_", tolower(python_class)))
  )
}

# `y ~ x` is sent as text, which Python parses and never runs. `~a + b` names columns, as in the survey package.
formula_as_text <- function(formula) {
  if (length(formula) == 2) return(column_names(formula[[2]]))
  side <- function(x) deparse1(x, backtick = TRUE, control = NULL)
  paste(side(formula[[2]]), "~", side(formula[[3]]))
}

column_names <- function(term) {
  if (is.name(term)) return(as.character(term))
  if (identical(term, 1) || identical(term, 0)) return(character())
  if (is.call(term) && identical(term[[1]], quote(`+`))) return(unlist(lapply(as.list(term)[-1], column_names)))
  refuse("A one-sided formula can only name columns, as in ~county + district. Make ", deparse1(term),
         " a column of its own.")
}

as_columns <- function(x) if (inherits(x, "formula")) formula_as_text(x) else x

# factor() sorts levels by the locale's rules. That is nobody's choice, and must not reorder the areas' draws.
with_neutral_levels <- function(table, columns) {
  if (!is.data.frame(table)) return(table)
  for (column in intersect(unlist(as_columns(columns)), names(table))) {
    x <- table[[column]]
    if (is.factor(x) && !is.ordered(x) && isFALSE(is.unsorted(levels(x)))) {
      table[[column]] <- factor(x, levels(x)[order(as_utf8(levels(x)), method = "radix")])
    }
  }
  table
}
