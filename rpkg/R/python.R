# Chooses the Python, and explains the choice when pysurvdp is not in it.
#
# reticulate's ranking of environments differs between its versions. Current ones put a hint below VIRTUAL_ENV and
# ./.venv, and have uv download a Python if they find none. All put RETICULATE_PYTHON first.

default_environment <- "r-survdp"
python_variables <- c("RETICULATE_PYTHON", "RETICULATE_PYTHON_ENV")
overrides <- c(python_variables, "reticulate::use_python() or use_virtualenv()", "reticulate::py_require()")

# What decides the Python: one of `overrides`, "running", the default environment, or else "reticulate".
python_chooser <- function() {
  inside <- asNamespace("reticulate")
  required <- if (exists("py_require", inside, inherits = FALSE)) inside$py_require()$packages
  chosen <- c(
    nzchar(Sys.getenv(python_variables)),
    !is.null(inside$.globals$required_python_version), # reticulate has no function that tells this
    any(grepl("pysurvdp", required, fixed = TRUE)),
    reticulate::py_available(),
    reticulate::virtualenv_exists(default_environment),
    TRUE
  )
  c(overrides, "running", default_environment, "reticulate")[which(chosen)[1]]
}

import_bridge <- function() {
  # After a failed import Python is running, but the first cause still holds.
  if (!reticulate::py_available() || is.null(session$chooser)) session$chooser <- python_chooser()
  chooser <- session$chooser
  settings <- if (chooser == default_environment) {
    c(RETICULATE_PYTHON = reticulate::virtualenv_python(default_environment))
  } else if (chooser == "reticulate") {
    c(RETICULATE_USE_MANAGED_VENV = "no")
  }
  tryCatch(with_own_libpython(with_variables(settings, {
    if (chooser == "reticulate") check_discovered()
    reticulate::import("pysurvdp.bridge", convert = FALSE)
  })), error = function(error) {
    started <- reticulate::py_available()
    core_error("survdp needs the Python package pysurvdp, which ",
               if (started) reticulate::py_config()$python else "Python", " could not load: ",
               trimws(conditionMessage(error)),
               if (!started && utils::packageVersion("reticulate") < "1.29") paste0("\n", old_reticulate),
               chooser = chooser)
  })
}

# R can start only one Python, so one that nobody chose is first tried from outside.
check_discovered <- function() {
  python <- reticulate::py_discover_config("pysurvdp")$python
  if (is.null(python)) stop("no Python was found.")
  test <- c("-c", shQuote("import importlib.util as u, sys; sys.exit(u.find_spec('pysurvdp') is None)"))
  if (system2(python, test, stdout = FALSE, stderr = FALSE) != 0) stop("it is not installed for ", python, ".")
}

with_variables <- function(settings, code) {
  if (length(settings)) {
    before <- Sys.getenv(names(settings), NA, names = TRUE)
    on.exit({
      Sys.unsetenv(names(before))
      if (!all(is.na(before))) do.call(Sys.setenv, as.list(before[!is.na(before)]))
    })
    do.call(Sys.setenv, as.list(settings))
  }
  code
}

core_error <- function(..., chooser = NULL) {
  install <- "survdp::install_survdp(\"<the path or git URL of pysurvdp's source>\")"
  advice <- if (isTRUE(chooser %in% overrides)) {
    c(chooser, " chose this Python. Install pysurvdp there with pip, or drop that choice and run ", install,
      ". Then restart R.")
  } else if (identical(chooser, "running")) {
    c("This Python was running before survdp was first used. Install pysurvdp there with pip; or run ", install,
      ", restart R, and call survdp before anything else that starts Python.")
  } else {
    c("Run ", install, if (reticulate::py_available()) " and restart R",
      ". To use a Python of your own, set RETICULATE_PYTHON to it before R starts Python.")
  }
  refuse(..., "\n", paste(advice, collapse = ""), class = "survdp_setup_error")
}
