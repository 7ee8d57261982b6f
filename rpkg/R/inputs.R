#' The example data
#'
#' @param name A data set's name. Without one, the names are listed.
#' @return A data frame, or the names.
#' @source `data/README.md` in pysurvdp's source gives each set's origin and credit.
#' @examplesIf survdp_available()
#' survdp_data()
#' head(survdp_data("api_sample"))
#' @export
survdp_data <- function(name = NULL) {
  if (is.null(name)) call_core("datasets.names") else call_core("datasets.load", list(name = name))
}

#' The population table of a design with equal clusters
#'
#' @param clusters For each area column, outermost first, the number of clusters within the level above.
#' @param size The units in each innermost cluster.
#' @param sample A data frame or file whose clusters keep their labels.
#' @return A data frame with the area columns and `N`.
#' @examplesIf survdp_available()
#' equal_clusters(c(psu = 3, ssu = 2), size = 100)
#' @export
equal_clusters <- function(clusters, size, sample = NULL) {
  call_core("equal_clusters", list(clusters = clusters, size = size, sample = sample))
}

# nolint start: object_name_linter.

#' Priors
#'
#' The `prior` of [survdp()], [fit_categorical()] and [fit_probit()]. It is checked when it is used.
#'
#' @param location,scale The centre and scale of the priors on the overall mean and variance. Without a
#'   `Prior()` they are the sample's mean and standard deviation.
#' @param ... By name. `CategoricalPrior()` takes `p` (the cells' Dirichlet parameters) and the pairs `kappa`,
#'   `eta_mean` and `eta_shape`. `ProbitPrior()` takes `b_sd`, `omega_df` and `omega_scale`.
#' @return A list of settings.
#' @examples
#' Prior(0, 1)
#' CategoricalPrior(p = 0.5, kappa = c(2, 0.1))
#' ProbitPrior(b_sd = 1)
#' @export
Prior <- function(location, scale) settings("Prior", list(location = location, scale = scale))

#' @rdname Prior
#' @export
CategoricalPrior <- function(...) settings("CategoricalPrior", list(...))

#' @rdname Prior
#' @export
ProbitPrior <- function(...) settings("ProbitPrior", list(...))

#' A file, with settings for reading it
#'
#' It is accepted wherever a path is. What is not set is detected.
#'
#' @param path A local CSV, TSV, Excel, SPSS, Stata, SAS, Parquet or RDS file.
#' @param ... By name: `encoding`, `delimiter`, `decimal`, `thousands`, `sheet` and `missing`.
#' @return A list of settings.
#' @examples
#' File("sample.csv", delimiter = ";", decimal = ",")
#' @export
File <- function(path, ...) settings("File", list(path = path.expand(path), ...))

# nolint end

settings <- function(python_class, fields) {
  if (length(fields) != sum(nzchar(names(fields)))) refuse("Give the settings of ", python_class, "() by name.")
  record(python_class, fields)
}

#' @export
print.survdp_record <- function(x, ...) {
  fields <- paste(names(x), vapply(x, deparse1, ""), sep = " = ", collapse = ", ")
  cat(attr(x, "python_class"), "(", fields, ")\n", sep = "")
  invisible(x)
}
