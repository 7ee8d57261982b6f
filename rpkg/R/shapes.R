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
