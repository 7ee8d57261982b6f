# Every county's mean and 85th percentile of school performance, from a sample of California's schools.

library(survdp)

schools <- survdp_data("api_sample")
census <- survdp_data("api_population")[c("snum", "county", "stype", "enroll", "meals", "ell")]

fit <- survdp(api00 ~ ., schools, census, area = ~county, id = "snum", domains = ~stype, rng = 1)
print(fit)

estimates <- predict(fit, c("mean", "q85"))
print(head(estimates, 10), digits = 4)

# The whole state.
print(predict(fit, c("mean", "q85"), by = ~1), digits = 4)
