#!/usr/bin/env bash
# Checks the R package against the pysurvdp of one Python, and puts its vignettes into vignettes/out/.
# Usage: rpkg/check.sh PYTHON. Under PYSURVDP_REQUIRE_R=1, whatever would be skipped is a failure.
set -euo pipefail

python=$(command -v "${1:?Usage: rpkg/check.sh PYTHON}") || { echo "There is no Python at $1." >&2; exit 2; }
# The folder is resolved and the file is not: a virtual environment's python is a link to another.
RETICULATE_PYTHON=$(cd "$(dirname "$python")" && pwd)/$(basename "$python")
root=$(cd "$(dirname "$0")/.." && pwd)

skip() {
  if [ "${PYSURVDP_REQUIRE_R:-}" = 1 ]; then echo "PYSURVDP_REQUIRE_R=1, but $1." >&2; exit 1; fi
  echo "Skipped the R package's checks: $1."
  exit 0
}
command -v Rscript >/dev/null || skip "R is not installed"
command -v pandoc >/dev/null || skip "pandoc is not installed"
absent=$(Rscript -e 'cat(Filter(function(name) !nzchar(system.file(package = name)), commandArgs(TRUE)))' \
  reticulate survey posterior tibble testthat roxygen2 lintr rmarkdown rjags generics ggplot2 dplyr)
[ -z "$absent" ] || skip "R lacks the packages $absent"

work=$(mktemp -d)
trap 'wait; rm -rf "$work"' EXIT
cd "$work"
export RETICULATE_PYTHON R_LIBS="$work/library${R_LIBS:+:$R_LIBS}"
mkdir library check
cp -R "$root/rpkg" source
R CMD build --no-manual source >build.log 2>&1 || { cat build.log; exit 1; }
R CMD INSTALL --library=library survdp_*.tar.gz 2>install.log || { cat install.log; exit 1; }

check_package() {
  # An empty local repository keeps the check from asking the network about dependencies.
  mkdir -p repository/src/contrib
  touch repository/src/contrib/PACKAGES
  echo 'options(repos = c(CRAN = paste0("file://", Sys.getenv("EMPTY_REPOSITORY"))))' >profile.R
  # The check warns unless it finds qpdf, though the package has no PDF to give it.
  R_QPDF=$(type -P qpdf || type -P true) EMPTY_REPOSITORY="$work/repository" \
    R_PROFILE_USER="$work/profile.R" _R_CHECK_TESTS_NLINES_=0 \
    _R_CHECK_CRAN_INCOMING_=false _R_CHECK_SYSTEM_CLOCK_=false R CMD check --as-cran --no-manual --no-vignettes --output=check survdp_*.tar.gz
  grep -h '^\[ FAIL' check/survdp.Rcheck/tests/testthat.Rout | tail -n 1
  grep -Eq '^Status: (OK|[0-9]+ NOTEs?)$' check/survdp.Rcheck/00check.log
}

check_sources() {
  Rscript -e 'found <- lintr::lint_dir("source"); print(found); quit(status = length(found) > 0)'
  echo "lintr found nothing."
  rm -r source/man source/NAMESPACE
  Rscript -e 'suppressMessages(roxygen2::roxygenise("source"))'
  if ! { diff -ru "$root/rpkg/man" source/man && diff -u "$root/rpkg/NAMESPACE" source/NAMESPACE; }; then
    echo "The help pages are out of date. Run: Rscript -e 'roxygen2::roxygenise(\"rpkg\")'"
    return 1
  fi
  echo "The help pages are in step with roxygen."
  mkdir -p "$root/vignettes/out"
  cp library/survdp/doc/*.html "$root/vignettes/out"
  Rscript -e 'root <- commandArgs(TRUE)
  invisible(capture.output(source("source/demo/counties.R", new.env())))
  cat("Ran the demo.", fill = TRUE)
  source(file.path(root, "tests/documents.R"))
  run_documents(root)' "$root"
}

# The two halves run side by side. As jobs of their own, each stops at its first failure.
check_package >package.log 2>&1 &
package=$!
check_sources >sources.log 2>&1 &
sources=$!
status=0
wait "$package" || status=1
wait "$sources" || status=1
cat package.log sources.log
[ "$status" = 0 ] || echo "The R package's checks FAILED." >&2
exit "$status"
