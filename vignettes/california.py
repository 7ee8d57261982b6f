# %% [markdown]
# # California's schools, county by county
#
# About a tenth of the schools were sampled in each county, and none in four counties. The whole population
# is known, so each interval can be set beside the truth. `make demo` runs this file.

# %%
import numpy as np

import pysurvdp as sdp

sample = sdp.datasets.load("api_sample")
counties = sdp.datasets.load("api_counties")

print("The first run compiles the kernels, which takes about half a minute; later runs use the cache.\n")
fit = sdp.fit("api00", sample, area="county", population=counties, rng=1)
table = fit.predict(["mean", "q85", "q95"]).summary()

# %%
scores = sdp.datasets.load("api_population").groupby("county")["api00"]
truths = {
    "mean": scores.mean(),
    "q85": scores.apply(np.quantile, 0.85, method="inverted_cdf"),
    "q95": scores.apply(np.quantile, 0.95, method="inverted_cdf"),
}
table["truth"] = [truths[row.statistic][row.county] for row in table.itertuples()]
table["held"] = table["truth"].between(table["lower"], table["upper"])

print(table.drop(columns="cv").round(1).to_string(index=False))
print(f"\n{table['held'].sum()} of {len(table)} 95% intervals hold the truth ({table['held'].mean():.1%}):")
for statistic, held in table.groupby("statistic")["held"]:
    print(f"  {statistic}: {held.sum()} of {len(held)}")
assert table["held"].mean() > 0.88
