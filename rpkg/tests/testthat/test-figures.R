need_core()
cells <- merge(transform(towns, region = c("east", "east", "west", "west"), N = N / 2), data.frame(w = c(5, 10)))
fit <- quietly(survdp(y ~ w, people, cells, ~town, "normal", draws = 200, rng = 1))
means <- predict(fit, by = ~region + town)
targets <- data.frame(region = factor(c("west", "east")), estimate = c(12, 20))

test_that("every level comes from the benchmarked draws", {
  moved <- benchmark(means, targets)
  expect_equal(unname(draws(aggregate(moved, ~region))), matrix(c(20, 12), 200, 2, byrow = TRUE))
  table <- summary(moved, subtotals = TRUE)
  expect_identical(table$grouping[1:4], c("overall", "region", "region", "region / town"))
  expect_equal(table$estimate[1:3], c(17.2, 20, 12))
  expect_equal(summary(moved, subtotals = list(~1))$estimate, table$estimate[-(2:3)])
  expect_equal(aggregate(moved, ~1)$estimate, 17.2)
  expect_error(benchmark(means, targets[1, ]), "'east' has no target")
  expect_equal(aggregate(means["N"], means["region"], sum), aggregate(means, N ~ region, sum))
})

test_that("standardised means, ratios and derived statistics are those of the draws", {
  by_w <- predict(fit, by = ~region + w)
  found <- standardise(by_w, ~w, c("10" = 1, "5" = 3))
  expected <- unname(draws(by_w) %*% (diag(2) %x% c(0.75, 0.25)))
  expect_equal(unname(draws(found)), expected)
  expect_equal(differences(found, "east", ratio = TRUE)$estimate, mean(expected[, 2] / expected[, 1]))
  expect_equal(relative_to(found, "east")$estimate, mean(expected[, 2] - expected[, 1]))
  both <- draws(derive(predict(fit, c("mean", "below:15"), by = ~1), product = ~mean * `below:15`))
  expect_equal(both[, 3], both[, 1] * both[, 2])
  expect_equal(ranks(means, within = ~region, top = 2)$p_top, rep(1, 4))
})

test_that("pool gives the mean of the estimates", {
  other <- predict(fit, by = ~region + town, rng = 2)
  expect_equal(pool(list(means, other))$estimate, (means$estimate + other$estimate) / 2)
  expect_error(pool(list(means, predict(fit))), "grouping columns differ")
  expect_error(pool(means), "at least two")
})

test_that("changed estimates keep their meaning when they are read back", {
  moved <- derive(benchmark(means, targets), twice = "2 * mean")
  back <- unserialize(serialize(moved, NULL))
  expect_equal(aggregate(back, ~region)$estimate, c(20, 40, 12, 24))
  expect_error(aggregate(unserialize(serialize(relative_to(means, list("east", "Aba")), NULL)), ~1), "does not add up")
})
