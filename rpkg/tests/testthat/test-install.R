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

test_that("so does a missing one", {
  need_core()
  folder <- tempfile()
  system2(reticulate::py_config()$python, c("-m", "venv", "--without-pip", shQuote(folder)))
  output <- in_new_r({
    Sys.setenv(RETICULATE_PYTHON = reticulate::virtualenv_python(commandArgs(TRUE)), PYTHONPATH = "")
    cat(survdp::survdp_available(), tryCatch(survdp::survdp_data(), survdp_setup_error = conditionMessage))
  }, folder)
  expect_match(paste(output, collapse = " "), "FALSE survdp needs the Python package pysurvdp.*install_survdp")
})

test_that("the package masks nothing that R attaches", {
  attached <- c("base", "stats", "utils", "graphics", "grDevices", "methods")
  expect_identical(intersect(getNamespaceExports("survdp"), unlist(lapply(attached, getNamespaceExports))), character())
})
