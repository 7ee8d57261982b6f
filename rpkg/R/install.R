#' Install the Python core
#'
#' `install_survdp()` makes a Python virtual environment and installs pysurvdp into it from its source, with
#' its dependencies. survdp uses the environment `"r-survdp"` if it exists, even beside an active virtual
#' environment or a project's `.venv`. `RETICULATE_PYTHON`, `RETICULATE_PYTHON_ENV` and [reticulate::use_python()]
#' override it. survdp does not let reticulate download a Python.
#'
#' `survdp_available()` says whether a matching pysurvdp is there. It may start Python.
#'
#' @param source The folder of pysurvdp's source, a wheel, or a git URL, which may end in `@tag`.
#' @param envname The environment's name or path. For any but the default, call
#'   [reticulate::use_virtualenv()] in each session.
#' @param extras pysurvdp's optional parts, such as `"io"` to read Excel, SPSS, Stata, SAS and Parquet files.
#' @param python The Python, 3.11 or later, from which to make the environment.
#' @param compile Whether to compile the samplers now, so that no fit has to wait for that.
#' @return `install_survdp()` invisibly returns the path of the environment's Python.
#'   `survdp_available()` returns `TRUE` or `FALSE`.
#' @examples
#' \dontrun{
#' install_survdp("~/src/pysurvdp", extras = "io")
#' }
#' survdp_available()
#' @export
install_survdp <- function(source, envname = "r-survdp", extras = character(), python = NULL, compile = TRUE) {
  requirement <- pip_requirement(if (!missing(source)) source, extras)
  if (!reticulate::virtualenv_exists(envname)) make_environment(envname, base_python(python))
  target <- reticulate::virtualenv_python(envname)
  if (with_own_libpython(system2(target, c("-m", "pip", "install", "--upgrade", shQuote(requirement)))) != 0) {
    refuse("pip could not install pysurvdp from ", quoted(source), ". Its messages are above.",
           class = "survdp_setup_error")
  }
  if (compile) {
    message("Compiling, which takes a minute or two.")
    if (with_own_libpython(system2(target, c("-m", "pysurvdp", "compile"))) != 0) {
      caution("The kernels could not be compiled now. Each will be when it is first needed.")
    }
  }
  chooser <- python_chooser()
  message("pysurvdp is installed for ", target, ".", if (reticulate::py_available()) " Restart R to use it.",
          if (chooser %in% overrides && envname == default_environment) {
            paste0(" survdp will not use it while ", chooser, " chooses another Python.")
          })
  invisible(target)
}

#' @rdname install_survdp
#' @export
survdp_available <- function() {
  tryCatch(!is.null(bridge()), survdp_setup_error = function(error) FALSE)
}

# Always a path or a URL. pip would look a bare name up in its registry, where pysurvdp is not published.
pip_requirement <- function(source, extras) {
  if (!is.character(source) || length(source) != 1 || is.na(source)) source <- ""
  if (!all(grepl("^[a-z]+$", extras))) refuse("extras must be names such as 'io', not ", quoted(extras), ".")
  extras <- if (length(extras)) paste0("[", paste(extras, collapse = ","), "]")
  if (is_source(source)) return(paste0(normalizePath(source), extras))
  url <- sub("^([[:alnum:]_.-]+@[[:alnum:].-]+):", "ssh://\\1/", sub("^git[+]", "", source))
  if (!grepl("^(https?|ssh|git|file)://[^[:space:]]+$", url)) {
    refuse("source must be the folder that holds pysurvdp's pyproject.toml, a wheel or a git URL, not ",
           quoted(source), ".")
  }
  paste0("pysurvdp", extras, " @ git+", url)
}

is_source <- function(path) {
  nzchar(path) && file.exists(if (grepl("[.](whl|tar[.]gz)$", path)) path else file.path(path, "pyproject.toml"))
}

old_reticulate <- "reticulate 1.28 cannot start Python 3.12 or later: update it, or use Python 3.11."

reticulate_starts <- function(python) {
  probe <- system.file("config", "config.py", package = "reticulate")
  !nzchar(probe) || with_own_libpython(system2(python, shQuote(probe), stdout = FALSE, stderr = FALSE)) == 0
}

# reticulate::virtualenv_create() refuses a conda Python, whose own venv module works.
make_environment <- function(envname, python) {
  folder <- path.expand(if (grepl("[/\\\\]", envname)) envname else file.path(reticulate::virtualenv_root(), envname))
  fresh <- !file.exists(folder)
  if (with_own_libpython(system2(python, c("-m", "venv", shQuote(folder)))) != 0) {
    if (fresh) unlink(folder, recursive = TRUE)
    refuse(python, " could not make an environment. On Debian and Ubuntu, install python3-venv; or give another ",
           "Python as python.", class = "survdp_setup_error")
  }
}

base_python <- function(python) {
  candidates <- if (is.null(python)) c("python3", paste0("python3.", 14:11), "python") else python
  test <- c("-c", shQuote("import sys; sys.exit(sys.version_info < (3, 11))"))
  for (path in Filter(nzchar, Sys.which(path.expand(candidates)))) {
    if (system2(path, test, stdout = FALSE, stderr = FALSE) == 0 && reticulate_starts(path)) return(path)
  }
  refuse("pysurvdp needs Python 3.11 or later, and none of ", quoted(candidates), " is one that reticulate can ",
         "start. Run python <- reticulate::install_python(\"3.11:latest\"), or install one from python.org. Then ",
         "give its path to install_survdp() as python. ", old_reticulate, class = "survdp_setup_error")
}
