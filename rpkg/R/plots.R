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
plot.survdp_estimates <- function(x, level = NULL, ...) {
  state <- state_of(x)
  if (is.null(level)) level <- state$level
  table <- summary(x, level)
  labels <- if (length(state$by)) group_labels(state) else rep("All", nrow(table))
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

# Areas without a sample get open points. Labels shrink to fit, and are left out once they would be unreadable.
plot_intervals <- function(table, labels, title, level, options) {
  y <- seq_len(nrow(table))
  size <- min(0.8, graphics::par("pin")[2] / length(y) / graphics::par("csi"))
  named <- size >= 0.35
  width <- if (named) min(max(graphics::strwidth(labels, "inches", cex = size)), graphics::par("fin")[1] / 2) else 0
  graphics::par(mai = replace(graphics::par("mai"), 2, width + 0.3))
  draw_with(graphics::plot.default, options, x = table$estimate, y = y, pch = ifelse(table$n > 0, 19, 1), cex = 0.6,
            xlim = range(table[c("estimate", "lower", "upper")], finite = TRUE), yaxt = "n", ylab = "",
            xlab = paste0("Estimate and ", 100 * level, "% interval"), main = title)
  graphics::segments(table$lower, y, table$upper, y, col = "grey40")
  if (named) graphics::mtext(labels, side = 2, at = y, line = 0.4, las = 1, cex = size)
}

draw_with <- function(f, options, ...) do.call(f, utils::modifyList(list(...), options))
