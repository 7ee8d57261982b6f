# Starts Python on first use, sends it requests, and turns its replies into values and conditions.

protocol <- 2L # pysurvdp.bridge.PROTOCOL
session <- new.env(parent = emptyenv())

.onLoad <- function(libname, pkgname) { # nolint: object_name_linter.
  session$pid <- Sys.getpid()
}

bridge <- function() {
  if (is.null(session$bridge)) {
    session$bridge <- check_protocol(import_bridge())
    reg.finalizer(session, function(ending) if (!forked()) ending$bridge$stop_workers(), onexit = TRUE)
  }
  session$bridge
}

# R on Linux puts the system's folders on LD_LIBRARY_PATH, so a Python that it starts (pip, or a worker) may load
# the system's libpython in place of its own, and lose modules such as ssl. The loader searches them last anyway.
with_own_libpython <- function(code) {
  before <- Sys.getenv("LD_LIBRARY_PATH")
  if (nzchar(before)) {
    on.exit(Sys.setenv(LD_LIBRARY_PATH = before))
    folders <- strsplit(before, ":", fixed = TRUE)[[1]]
    own <- folders[!grepl("^(/usr)?/lib(64)?(/[^/]+-linux-[^/]+)?/?$", folders)]
    Sys.setenv(LD_LIBRARY_PATH = paste(own, collapse = ":"))
  }
  code
}

check_protocol <- function(module) {
  force(module) # as in call_core()
  found <- reticulate::py_to_r(module$PROTOCOL)
  if (!identical(found, protocol)) {
    core_error("The Python package pysurvdp is too ", if (found < protocol) "old" else "new", " for survdp ",
               format(utils::packageVersion("survdp")), ". Install both from the same source.",
               chooser = session$chooser)
  }
  module
}

forked <- function() !identical(Sys.getpid(), session$pid)

# Calls a public function of pysurvdp, or a method of the result `on`. A NULL argument takes Python's default.
# The warnings that R gives while it prepares `arguments` go along, so that a fit can keep them.
call_core <- function(name, arguments = list(), on = NULL) {
  notes <- NULL
  withCallingHandlers(force(arguments), survdp_warning = function(found) notes <<- c(notes, conditionMessage(found)))
  if (length(arguments) && (is.null(names(arguments)) || !all(nzchar(names(arguments))))) {
    refuse("Give every further argument by name, as in draws = 1000.")
  }
  given <- Filter(Negate(is.null), arguments)
  request <- encode(list(name = name, arguments = as_mapping(given), on = on, forked = forked(),
                         notes = as.list(notes)))
  core <- bridge() # first, since py_to_r() would start a Python of reticulate's choice
  reply <- reticulate::py_to_r(core$call(request))
  for (found in lapply(reply[["warnings"]], decode)) {
    caution(found$message, class = warning_classes[intersect(found$classes, names(warning_classes))])
  }
  if (!is.null(reply[["error"]])) raise(decode(reply[["error"]]))
  decode(reply[["value"]])
}

warning_classes <- c(
  ConvergenceWarning = "survdp_convergence_warning",
  DataWarning = "survdp_data_warning",
  MomentWarning = "survdp_moment_warning"
)

raise <- function(error) {
  if ("KeyboardInterrupt" %in% error$classes) {
    signalCondition(structure(list(), class = c("interrupt", "condition")))
    invokeRestart("abort")
  }
  if ("SurveyError" %in% error$classes) refuse(error$message)
  stop(errorCondition(paste0(error$classes[1], ": ", error$message), traceback = error$traceback,
                      class = c("survdp_python_error", "survdp_error")))
}

refuse <- function(..., class = "survdp_input_error") {
  stop(errorCondition(paste0(...), class = c(class, "survdp_error")))
}

caution <- function(..., class = "survdp_data_warning") {
  warning(warningCondition(paste0(...), class = c(unname(class), "survdp_warning")))
}

# Without a seed, one comes from R's generator, so that set.seed() repeats the run.
seed_from <- function(rng) if (is.null(rng) || identical(rng, NA)) sample.int(.Machine$integer.max, 1) else rng

quoted <- function(x) paste0("'", x, "'", collapse = ", ")
