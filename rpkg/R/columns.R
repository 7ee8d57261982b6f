# Vectors as bytes. pysurvdp/bridge/columns.py is the other end.

write_numbers <- function(x) writeBin(as.vector(x), raw(), endian = "little")

read_doubles <- function(data) {
  x <- readBin(data, "double", length(data) / 8, endian = "little")
  x[is.na(x)] <- NA
  x
}

read_integers <- function(data) readBin(data, "integer", length(data) / 4, endian = "little")

as_utf8 <- function(x) {
  # The C locale gives no meaning to bytes above 127, and a script's are most likely UTF-8.
  if (Sys.getlocale("LC_CTYPE") %in% c("C", "POSIX") && length(x)) {
    Encoding(x)[Encoding(x) == "unknown" & validUTF8(x)] <- "UTF-8"
  }
  enc2utf8(x)
}

write_texts <- function(x) writeBin(as_utf8(as.character(x)), raw(), useBytes = TRUE)

read_texts <- function(data) {
  x <- readBin(data, "character", sum(data == 0))
  Encoding(x) <- "UTF-8"
  x
}

encode_column <- function(x) c(encode_values(x), haven_labels(x))

haven_labels <- function(x) {
  label <- attr(x, "label", exact = TRUE)
  codes <- attr(x, "labels", exact = TRUE)
  c(
    if (is.character(label) && length(label) == 1) list(label = write_texts(label)),
    if (is_flat(codes) && !is.null(names(codes))) {
      list(codes = encode_plain(as.vector(unclass(codes))), meanings = write_texts(names(codes)))
    }
  )
}

encode_values <- function(x) {
  if (inherits(x, "POSIXt")) x <- as.character(x)
  # Python refuses a column of lists or matrices only if the job uses it.
  if (!is_flat(x)) return(list(type = "nested", data = write_numbers(integer(NROW(x)))))
  if (is.factor(x)) return(encode_labels(if (is.ordered(x)) "ordered" else "factor", as.character(x), levels(x)))
  if (inherits(x, "integer64")) return(encode_labels("long", long_as_text(x)))
  if (inherits(x, "Date")) return(list(type = "date", data = write_numbers(as.double(x))))
  encode_plain(without_declared_missing(x))
}

is_flat <- function(x) typeof(x) %in% c("logical", "integer", "double", "character") && length(x) == NROW(x)

encode_plain <- function(x) {
  if (is.character(x)) encode_labels("text", x) else list(type = typeof(x), data = write_numbers(x))
}

encode_labels <- function(type, x, levels = unique(x)) {
  levels <- levels[!is.na(levels)]
  list(type = type, data = write_numbers(match(x, levels)), levels = write_texts(levels))
}

# Without bit64's methods, its integers would pass for tiny doubles.
long_as_text <- function(x) {
  if (!isNamespaceLoaded("bit64")) refuse("The data hold 64-bit integers. Run library(bit64) first.")
  as.character(x)
}

# haven keeps the codes that an SPSS file declares missing in attributes.
without_declared_missing <- function(x) {
  values <- as.vector(unclass(x))
  range <- attr(x, "na_range")
  if (!is.null(range)) values[which(values >= range[1] & values <= range[2])] <- NA
  if (!is.null(attr(x, "na_values"))) values[values %in% attr(x, "na_values")] <- NA
  values
}

decode_column <- function(node) {
  data <- node[["data"]]
  labels <- function() read_texts(node[["levels"]])
  switch(node[["type"]],
    double = read_doubles(data),
    date = structure(read_doubles(data), class = "Date"),
    integer = read_integers(data),
    logical = as.logical(read_integers(data)),
    text = labels()[read_integers(data)],
    factor = structure(read_integers(data), levels = labels(), class = "factor"),
    ordered = structure(read_integers(data), levels = labels(), class = c("ordered", "factor"))
  )
}
