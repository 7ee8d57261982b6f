# An sf as a plain table, with WKT in `geometry` and the reference system in `crs`. pysurvdp/files/shapes.py reads it.
# An sf is nested lists of coordinates, so this needs neither the sf package nor its system libraries.

sf_as_table <- function(x) {
  columns <- unclass(x)
  column <- attr(x, "sf_column")
  outlines <- columns[[column]]
  system <- unclass(attr(outlines, "crs"))
  system <- stats::na.omit(unlist(c(system[c("wkt", "proj4string", "input")], "")))[[1]]
  kept <- columns[setdiff(names(columns), c(column, "geometry", "crs"))]
  list2DF(c(kept, list(crs = rep(system, length(outlines)), geometry = vapply(unclass(outlines), as_wkt, ""))))
}

as_wkt <- function(shape) {
  kind <- class(shape)[2]
  shape <- unclass(shape)
  if (!length(shape)) return(paste(kind, "EMPTY"))
  if (kind == "GEOMETRYCOLLECTION") return(paste0(kind, " (", toString(vapply(shape, as_wkt, "")), ")"))
  paste(kind, wkt_coordinates(shape))
}

wkt_coordinates <- function(part) {
  if (is.list(part)) return(paste0("(", toString(vapply(part, wkt_coordinates, "")), ")"))
  points <- rbind(part)
  paste0("(", toString(sprintf("%.17g %.17g", points[, 1], points[, 2])), ")")
}

# Python matches, projects and colours the shapes, so the map is that of pysurvdp.plots.map.
plot_map <- function(state, shapes, options) {
  if (is.character(shapes)) shapes <- path.expand(shapes)
  map <- call_core("map", c(list(shapes = shapes), options), on = state)
  keys <- map$keys
  measure <- paste(strwrap(map$measure, 24), collapse = "\n")
  width <- max(graphics::strwidth(c(measure, paste0("MMM", keys$label)), "inches", cex = 0.8))
  before <- graphics::par(mai = c(0.1, 0.1, 0.5, min(width + 0.3, graphics::par("fin")[1] / 2)))
  on.exit(graphics::par(before))
  graphics::plot.new()
  graphics::plot.window(map$bounds[c(1, 3)], map$bounds[c(2, 4)], asp = 1)
  graphics::title(map$title, adj = 0, font.main = 1, cex.main = 1)
  for (part in split(map$points, map$points$shape)) draw_shape(part, map$shapes[part$shape[1] + 1, ])
  corner <- graphics::par("usr")
  graphics::legend(corner[2], mean(corner[3:4]), keys$label, fill = ifelse(keys$hatched, "black", keys$colour),
                   density = ifelse(keys$hatched, 25, NA), title = measure, title.adj = 0, yjust = 0.5, bty = "n",
                   cex = 0.8, xpd = NA)
}

# R's polygons are closed by themselves, and NA separates a shape's rings.
draw_shape <- function(points, style) {
  last <- c(diff(points$ring) != 0, TRUE)
  x <- utils::head(replace(points$x, last, NA), -1)
  y <- utils::head(replace(points$y, last, NA), -1)
  graphics::polypath(x, y, col = style$colour, border = "grey45", lwd = 0.4)
  if (style$hatched) graphics::polygon(x, y, density = 25, col = style$ink, border = NA, lwd = 0.6)
}
