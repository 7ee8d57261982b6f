#' @rdname survdp_fit
#' @export
plot.survdp_fit <- function(x, names = NULL, ...) {
  found <- scalar_draws(x)
  labels <- dimnames(found)$variable
  shown <- utils::head(positions(labels, if (is.null(names)) call_core("hyperparameters", on = x) else names), 9)
  before <- graphics::par(mfrow = grDevices::n2mfrow(length(shown)), mar = c(4, 4, 2, 1))
  on.exit(graphics::par(before))
  colours <- grDevices::hcl.colors(ncol(found), "Dark 3", alpha = 0.7)
  for (index in shown) {
    draw_with(graphics::matplot, list(...), y = matrix(found[, , index], nrow(found)), type = "l", lty = 1,
              col = colours, xlab = "Iteration", ylab = "", main = labels[index])
  }
  invisible(x)
}

#' @rdname predict.survdp_fit
#' @export
plot.survdp_estimates <- function(x, level = NULL, ..., shapes = NULL) {
  state <- whole_state(x)
  if (is.null(level)) level <- state$level
  if (!is.null(shapes)) {
    plot_map(state_of(x), shapes, list(level = level, ...))
    return(invisible(x))
  }
  table <- summary(x, level)
  labels <- if (length(state$by)) group_labels(state)[rows_of(x)] else rep("All", nrow(table))
  statistics <- unique(table$statistic)
  panels <- min(length(statistics), 3)
  before <- graphics::par(mfrow = c(1, panels), mar = c(4, 1, 2, 1), cex = 1)
  on.exit(graphics::par(before))
  for (statistic in statistics) {
    rows <- which(table$statistic == statistic & is.finite(table$estimate))
    rows <- rows[order(table$estimate[rows])]
    if (length(rows)) plot_intervals(table[rows, ], labels[rows], statistic, level, list(...))
  }
  invisible(x)
}

# Areas without a sample get open points. Labels shrink to fit, and then only evenly spaced ones are kept.
plot_intervals <- function(table, labels, title, level, options) {
  y <- seq_len(nrow(table))
  room <- graphics::par("pin")[2] / graphics::par("csi")
  size <- min(0.8, max(room / length(y), 0.45))
  named <- unique(round(seq(1, length(y), length.out = max(1, min(length(y), floor(room / size + 1e-9))))))
  width <- min(max(graphics::strwidth(labels[named], "inches", cex = size)), graphics::par("fin")[1] / 2)
  graphics::par(mai = replace(graphics::par("mai"), 2, width + 0.3))
  draw_with(graphics::plot.default, options, x = table$estimate, y = y, pch = ifelse(table$n %in% 0, 1, 19), cex = 0.6,
            xlim = call_core("axis_limits", list(table = table[c("estimate", "lower", "upper")])), yaxt = "n",
            ylab = "", xlab = paste0("Estimate and ", 100 * level, "% interval"), main = title)
  graphics::segments(table$lower, y, table$upper, y, col = "grey40")
  graphics::mtext(labels[named], side = 2, at = named, line = 0.4, las = 1, cex = size)
  mark_off_scale(table$estimate, y)
}

mark_off_scale <- function(estimate, y) {
  ends <- graphics::grconvertX(0:1, "npc")
  for (row in which(estimate < min(ends) | estimate > max(ends))) {
    right <- estimate[row] > max(ends)
    text <- sprintf(if (right) "%s >" else "< %s", format(estimate[row], digits = 3, big.mark = ","))
    graphics::text(ends[1 + right], y[row], text, adj = as.numeric(right), cex = 0.7)
  }
}

draw_with <- function(f, options, ...) do.call(f, utils::modifyList(list(...), options))
