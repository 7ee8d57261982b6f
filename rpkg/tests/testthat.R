library(testthat)
library(survdp)

# Unlike the value of test_check(), a reporter also sees the skips of whole files.
seen <- SilentReporter$new()
test_check("survdp", reporter = MultiReporter$new(list(CheckReporter$new(), seen)))
skips <- Filter(function(result) inherits(result, "expectation_skip"), seen$expectations())
# Debian has no srvyr, so its test runs in `make test-survey`.
skips <- Filter(function(result) !grepl("srvyr", conditionMessage(result), fixed = TRUE), skips)
if (Sys.getenv("PYSURVDP_REQUIRE_R") == "1" && length(skips)) {
  stop("PYSURVDP_REQUIRE_R=1, but ", length(skips), " tests or files were skipped.")
}
