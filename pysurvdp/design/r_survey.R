# The calls to the survey package. Every argument is a plain vector of numbers or a fixed keyword:
# no label, column name or other text of the user's reaches R.
list(
  has_survey = function() {
    requireNamespace("survey", quietly = TRUE) && utils::packageVersion("survey") >= "4.1"
  },

  # One design per domain. `units` and `sizes` hold one stage after another. `domain` runs over the rows
  # that `used` marks, as do the values that are estimated later.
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
    lapply(rows, function(chosen) if (length(chosen)) design[chosen, ])
  },

  # Five numbers per domain: estimate, standard error, design effect, and a quantile's two bounds.
  estimate = function(designs, values, kind, lonely, replace, probability, level, df) {
    before <- options(
      survey.lonely.psu = lonely, survey.adjust.domain.lonely = FALSE, survey.ultimate.cluster = FALSE
    )
    on.exit(options(before))
    one <- function(i) {
      design <- designs[[i]]
      if (is.null(design)) {
        return(rep(NaN, 5))
      }
      design$variables$y <- values[design$variables$place]
      if (kind == "quantile") {
        found <- survey::svyquantile(~y, design, probability, alpha = 1 - level, df = df[i], qrule = "math")$y
        return(c(found[1], found[4], NaN, found[2], found[3]))
      }
      estimator <- if (kind == "total") survey::svytotal else survey::svymean
      found <- estimator(~y, design, deff = if (replace == 1) "replace" else TRUE)
      c(stats::coef(found), survey::SE(found), survey::deff(found), NaN, NaN)
    }
    # survey warns of the undefined figures that the caller reports in its own words.
    found <- as.vector(suppressWarnings(vapply(seq_along(designs), one, numeric(5))))
    found[is.na(found)] <- NaN
    found
  },

  # An error comes back as its message, so that R prints nothing.
  attempt = function(f, ...) tryCatch(f(...), error = conditionMessage)
)
