# Estimates keep the draws of all the rows that were predicted. A subset finds its own among them by its labels.

whole_state <- function(x) {
  state <- attr(x, "survdp")$state
  if (is.null(state)) refuse("This needs the result of predict(), not a ", class(x)[1], ".")
  state
}

# Each row's place among those that were predicted.
rows_of <- function(x) {
  original <- whole_state(x)$summary
  same <- function(rows) {
    plain <- function(column) if (is.factor(column)) as.character(column) else column # as after reorder()
    all(vapply(names(original), function(name) identical(plain(.subset2(x, name)), plain(original[[name]])[rows]), NA))
  }
  if (same(seq_len(nrow(original)))) return(seq_len(nrow(original)))
  keys <- c(whole_state(x)$by, "statistic")
  key <- function(table) do.call(paste, lapply(keys, function(name) match(.subset2(table, name), original[[name]])))
  rows <- match(key(x), key(original))
  if (!length(rows) || anyNA(rows) || anyDuplicated(rows) || !same(rows)) {
    refuse("This needs rows of predict()'s result, each once and with their labels and figures unchanged. ",
           "Put new figures in new columns, or use derive().")
  }
  rows
}

# What the core works on: some groups, each with the same statistics, in the order in which they were predicted.
state_of <- function(x) {
  state <- whole_state(x)
  rows <- rows_of(x) - 1
  if (length(rows) == nrow(state$summary)) return(state)
  count <- length(unique(state$summary$statistic))
  chosen <- list(groups = sort(unique(rows %/% count)) + 1, statistics = sort(unique(rows %% count)) + 1)
  if (prod(lengths(chosen)) > length(rows)) {
    refuse("This needs the same statistics for every group. Keep one statistic, or all the rows of each group.")
  }
  some <- call_core("some", chosen, on = state)
  some[c("fit", "level")] <- state[c("fit", "level")]
  some
}

#' @export
`[.survdp_estimates` <- function(x, ...) {
  part <- as.data.frame(x)[...]
  if (!is.data.frame(part) || !all(names(attr(x, "survdp")$state$summary) %in% names(part))) return(part)
  structure(part, survdp = attr(x, "survdp"), class = class(x))
}
