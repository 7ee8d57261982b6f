# The calls to the survey package. Every argument is a plain vector of numbers or a fixed keyword:
# no label, column name or other text of the user's reaches R.
list(
  has_survey = function() {
    requireNamespace("survey", quietly = TRUE) && utils::packageVersion("survey") >= "4.1"
  },

  # The design of all answering rows, and one per domain. `units` and `sizes` hold one stage after another.
  # `domain` runs over the rows that `used` marks, as do the values that are estimated later.
  designs = function(stratum, units, sizes, weights, used, domain, count) {
    stages <- function(x) as.data.frame(matrix(x, nrow = length(weights)))
    design <- survey::svydesign(
      ids = stages(as.integer(units)),
      strata = data.frame(stratum = as.integer(stratum)),
      fpc = if (any(is.finite(sizes))) stages(sizes),
      weights = weights,
      data = data.frame(row = seq_along(weights), place = cumsum(used)),
      nest = TRUE
    )
    rows <- split(which(used == 1), factor(as.integer(domain), levels = seq_len(count) - 1L))
    list(whole = design[used == 1, ], parts = lapply(rows, function(chosen) if (length(chosen)) design[chosen, ]))
  },

  # Each domain's variance of a mean or total. With `slopes`, it also has that multiple of the `shared` scores.
  variances = function(designs, values, kind, lonely, shared = NULL, slopes = NULL) {
    before <- options(
      survey.lonely.psu = lonely, survey.adjust.domain.lonely = FALSE, survey.ultimate.cluster = FALSE,
      survey.use_rcpp = FALSE # the compiled code takes a stratum of one PSU for lonely unless its size is exactly 1
    )
    on.exit(options(before))
    one <- function(i) {
      design <- designs$parts[[i]]
      if (is.null(design)) {
        return(NaN)
      }
      place <- design$variables$place
      y <- values[place]
      if (is.null(slopes)) {
        return(stats::vcov(if (kind == "total") survey::svytotal(y, design) else survey::svymean(y, design)))
      }
      z <- slopes[i] * shared * designs$whole$prob
      z[place] <- z[place] +
        if (kind == "total") y else (y - stats::weighted.mean(y, 1 / design$prob)) / sum(1 / design$prob)
      stats::vcov(survey::svytotal(z, designs$whole))
    }
    # survey warns of the undefined figures that the caller reports in its own words.
    found <- suppressWarnings(vapply(seq_along(designs$parts), one, numeric(1)))
    found[is.na(found)] <- NaN
    found
  },

  # An error comes back as its message, so that R prints nothing.
  attempt = function(f, ...) tryCatch(f(...), error = conditionMessage)
)
