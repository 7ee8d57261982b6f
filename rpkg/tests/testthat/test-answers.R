test_that("logical, factor and ordered responses give each answer's share", {
  need_core()
  cells <- merge(towns, data.frame(w = c(5, 10), year = rep(2019:2020, each = 2)))
  polled <- transform(people, year = rep(2019:2020, each = 3), agrees = vote == "yes", vote = factor(vote),
                      level = cut(y, c(0, 12, 20, 30), c("low", "middle", "high"), ordered_result = TRUE))
  pairs <- data.frame(from = c("Aba", "Bex", "Cork"), to = c("Bex", "Cork", "Dax"))
  shares <- function(formula, ...) {
    predict(quietly(survdp(formula, polled, cells, ~town, time = ~year, neighbours = pairs, draws = 100, rng = 1)), ...)
  }
  expect_equal(shares(vote ~ (1 | w), "share:yes")$estimate, shares(agrees ~ (1 | w), "share:TRUE")$estimate)
  ordered <- shares(level ~ (1 | w))
  expect_equal(ordered$statistic[1:3], c("share:low", "share:middle", "share:high"))
  expect_equal(colSums(matrix(ordered$estimate, 3)), rep(1, 8))
})
