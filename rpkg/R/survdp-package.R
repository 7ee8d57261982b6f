#' @section Conditions:
#' Every error has the class `survdp_error`, and one of these:
#'
#' * `survdp_input_error`: bad input. The message names the column, area or row, and the remedy.
#' * `survdp_setup_error`: the Python core is missing or does not match. See [install_survdp()].
#' * `survdp_python_error`: anything else. The condition's `traceback` is Python's.
#'
#' Every warning has the class `survdp_warning`, and most have `survdp_data_warning`,
#' `survdp_convergence_warning` or `survdp_moment_warning` too.
#' @seealso [survdp()] to start with.
#' @aliases survdp-package NULL
#' @keywords internal
"_PACKAGE"
