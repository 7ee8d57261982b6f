# Runs the R blocks of the README and of every page of docs/, each page in a folder and an environment of its own.
# rpkg/check.sh sources this file and calls run_documents() with the repository's folder.

r_blocks <- function(page) {
  lines <- readLines(page, encoding = "UTF-8")
  fences <- which(startsWith(lines, "```"))
  last_fence <- c("", lines[fences])[findInterval(seq_along(lines), fences) + 1]
  lines[last_fence == "```r" & !startsWith(lines, "```")]
}

run_page <- function(code, page) {
  folder <- tempfile()
  dir.create(folder)
  before <- setwd(folder)
  on.exit(setwd(before))
  withCallingHandlers(
    capture.output(source(exprs = parse(text = code), local = new.env(parent = globalenv()), print.eval = TRUE)),
    survdp_warning = function(found) invokeRestart("muffleWarning"),
    error = function(found) message("An example of ", page, " failed.")
  )
}

run_documents <- function(root) {
  pages <- c("README.md", file.path("docs", list.files(file.path(root, "docs"), "[.]md$", recursive = TRUE)))
  code <- Filter(length, sapply(pages, function(page) r_blocks(file.path(root, page)), simplify = FALSE))
  stopifnot(c("README.md", "docs/r.md", "docs/guides/poverty-map.md") %in% names(code))
  grDevices::pdf(NULL)
  for (page in names(code)) run_page(code[[page]], page)
  cat("Ran the R examples of", length(code), "pages.", fill = TRUE)
}
