test_that("pip is given a path or a git URL, never a bare name", {
  for (source in list(NULL, NA, "", "pysurvdp", "pysurvdp==0.1.0", "--pre", tempdir(), c("a", "b"))) {
    expect_error(pip_requirement(source, character()), "source must be")
  }
  expect_error(install_survdp(), "source must be")
  folder <- tempfile("my source")
  dir.create(folder)
  file.create(file.path(folder, "pyproject.toml"))
  expect_identical(pip_requirement(folder, c("io", "arviz")), paste0(normalizePath(folder), "[io,arviz]"))
  expect_error(pip_requirement(folder, "io] other"), "extras must be")
  expect_identical(pip_requirement("https://example.org/p.git@v1", "io"),
                   "pysurvdp[io] @ git+https://example.org/p.git@v1")
  expect_identical(pip_requirement("git@example.org:a/p.git", NULL), "pysurvdp @ git+ssh://git@example.org/a/p.git")
  expect_error(base_python(tempfile()), "needs Python 3.11", class = "survdp_setup_error")
})

test_that("Python is started without the system's library folders, and R keeps them", {
  before <- Sys.getenv("LD_LIBRARY_PATH")
  on.exit(Sys.setenv(LD_LIBRARY_PATH = before))
  given <- "/usr/lib/R/lib:/usr/lib/x86_64-linux-gnu:/usr/lib64:/opt/python/lib"
  Sys.setenv(LD_LIBRARY_PATH = given)
  expect_identical(with_own_libpython(Sys.getenv("LD_LIBRARY_PATH")), "/usr/lib/R/lib:/opt/python/lib")
  expect_identical(Sys.getenv("LD_LIBRARY_PATH"), given)
})

test_that("a mismatched core gets a message that says what to run", {
  need_core()
  older <- reticulate::import("types", convert = FALSE)$SimpleNamespace(PROTOCOL = protocol - 1L)
  expect_error(check_protocol(older), "too old.*install_survdp", class = "survdp_setup_error")
})

empty_environment <- function(folder = tempfile()) {
  system2(reticulate::py_config()$python, c("-m", "venv", "--without-pip", shQuote(folder)))
  folder
}

test_that("so does a missing one, with what chose its Python", {
  need_core()
  output <- in_new_r({
    Sys.setenv(RETICULATE_PYTHON = reticulate::virtualenv_python(commandArgs(TRUE)), PYTHONPATH = "")
    cat(survdp::survdp_available(), tryCatch(survdp::survdp_data(), survdp_setup_error = conditionMessage))
  }, empty_environment())
  expect_match(paste(output, collapse = " "),
               "FALSE survdp needs the Python package pysurvdp.*RETICULATE_PYTHON chose this.*install_survdp")
})

test_that("r-survdp outranks what reticulate finds, but not the user's choice; nothing is downloaded", {
  need_core()
  home <- tempfile()
  empty_environment(file.path(home, "r-survdp"))
  output <- in_new_r({
    other <- commandArgs(TRUE)[2]
    say <- function(...) cat(..., fill = 1e4)
    attempt <- function() gsub("\n", " ", tryCatch(survdp::survdp_data(), survdp_setup_error = conditionMessage))
    Sys.unsetenv(c("RETICULATE_PYTHON", "RETICULATE_PYTHON_ENV", "RETICULATE_USE_MANAGED_VENV"))
    # The fallback outranks a hint in old versions of reticulate, as VIRTUAL_ENV does in new ones.
    Sys.setenv(VIRTUAL_ENV = other, RETICULATE_PYTHON_FALLBACK = reticulate::virtualenv_python(other),
               PYTHONPATH = "", WORKON_HOME = tempfile())
    suppressMessages(trace("py_discover_config", print = FALSE, where = asNamespace("reticulate"),
                           quote(cat("managed:", Sys.getenv("RETICULATE_USE_MANAGED_VENV"), ""))))
    say(attempt(), reticulate::py_available())
    Sys.setenv(WORKON_HOME = commandArgs(TRUE)[1])
    say(attempt())
    say("left:", any(nzchar(Sys.getenv(c("RETICULATE_PYTHON", "RETICULATE_USE_MANAGED_VENV")))))
  }, home, empty_environment())
  expect_match(output, "managed: no .*not installed for.*Run survdp::install_survdp.* FALSE$", all = FALSE)
  expect_match(output, "r-survdp.* could not load.*install_survdp.*restart R", all = FALSE)
  expect_match(output, "left: FALSE", all = FALSE)
  chooser <- in_new_r({
    Sys.unsetenv(c("RETICULATE_PYTHON", "RETICULATE_PYTHON_ENV"))
    Sys.setenv(WORKON_HOME = commandArgs(TRUE)[1])
    reticulate::use_python(commandArgs(TRUE)[2], required = TRUE)
    cat(asNamespace("survdp")$python_chooser())
  }, home, reticulate::py_config()$python)
  expect_match(chooser, "use_python", all = FALSE)
})

test_that("the package masks nothing that R attaches", {
  attached <- c("base", "stats", "utils", "graphics", "grDevices", "methods")
  expect_identical(intersect(getNamespaceExports("survdp"), unlist(lapply(attached, getNamespaceExports))), character())
})
