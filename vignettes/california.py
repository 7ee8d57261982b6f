# %% [markdown]
# # California's schools, county by county
#
# About a tenth of the schools were sampled in each county, and none in four counties. A census has every school's
# type, enrolment, and shares of poor pupils and of English learners. All the scores are in fact known, so each
# interval can be set beside the truth. `make demo` runs this file.

# %%
from pathlib import Path

import numpy as np

import pysurvdp as sdp

sample, schools, shapes = map(sdp.datasets.load, ("api_sample", "api_population", "api_shapes"))
census = schools[["snum", "county", "stype", "enroll", "meals", "ell"]]

print("The first run compiles the kernels; later runs use the cache.\n", flush=True)
fit = sdp.fit("api00 ~ .", sample, area="county", population=census, id="snum", domains="stype", rng=1)
estimates = fit.predict(["mean", "q85", "q95"])

# %% [markdown]
# ## The intervals beside the truth

# %%
scores = schools.groupby("county")["api00"]
truths = {
    "mean": scores.mean(),
    "q85": scores.apply(np.quantile, 0.85, method="inverted_cdf"),
    "q95": scores.apply(np.quantile, 0.95, method="inverted_cdf"),
}
table = estimates.summary()
table["truth"] = [truths[row.statistic][row.county] for row in table.itertuples()]
table["held"] = table["truth"].between(table["lower"], table["upper"])
assert table["held"].mean() > 0.88

# %% [markdown]
# ## A report to send on
#
# In practice there is no truth, and `check` takes its place. The schools were sampled one by one, so there
# are no clusters. Alpine County has no school here, so its shape is left out.

# %%
checked = sdp.check(fit, list(truths), clusters=[]).set_index("statistic", drop=False)
path = Path("california.html").resolve()
estimates.report(
    path,
    title="California's school scores in 2000",
    labels={"api00": "school scores", "county": "County"},
    unit="points",
    shapes=shapes[shapes["county"] != "Alpine"],
    check=checked,
)

# %%
means = table[table["statistic"] == "mean"].set_index("county")
high, low = means["estimate"].idxmax(), means["estimate"].idxmin()
state = fit.predict(by=[]).summary().assign(truth=schools["api00"].mean()).iloc[0]
rows = {"California": state, f"Highest, {high}": means.loc[high], f"Lowest, {low}": means.loc[low]}
print(f"Mean scores, from {len(sample)} of {len(schools):,} schools in {len(means)} counties:")
for name, row in rows.items():
    print(
        f"  {name:<18}{row['estimate']:.0f} ({row['lower']:.0f} to {row['upper']:.0f}), truly {row['truth']:.0f}"
    )
print("\nThe counties' 95% intervals that hold the truth, and what the check expected from the sample alone:")
for statistic, held in table.groupby("statistic")["held"]:
    expected = checked.loc[statistic, "coverage"]
    print(f"  {statistic:<6}{held.sum()} of {len(held)} ({held.mean():.0%}), expected {expected:.0%}")
print(f"\nThe report, with maps: {path}")
