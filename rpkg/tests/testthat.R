library(testthat)
library(survdp)

results <- as.data.frame(test_check("survdp"))
if (Sys.getenv("PYSURVDP_REQUIRE_R") == "1" && any(results$skipped)) {
  stop("PYSURVDP_REQUIRE_R=1, but these tests were skipped: ", paste(results$test[results$skipped], collapse = "; "))
}
