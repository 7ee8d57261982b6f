# %% [markdown]
# # Getting started
#
# California's schools had an Academic Performance Index, `api00`, in the year 2000. From a sample of about a
# tenth of them we estimate every county's mean, its 85th percentile, and its share of schools below 500.
# The whole population is known, so the estimates can be checked. `data/README.md` gives the data's origin.

# %%
import tempfile
from pathlib import Path

import numpy as np

import pysurvdp as sdp

schools = sdp.datasets.load("api_sample")
counties = sdp.datasets.load("api_counties")
print(schools[["county", "api00"]].head(3), counties.head(3), sep="\n")

# %% [markdown]
# ## Fit and predict
#
# A fit needs the response, the area, and each area's size `N`. One fit serves any number of statistics.

# %%
fit = sdp.fit("api00", schools, area="county", population=counties, rng=1)
estimates = fit.predict(["mean", "q85", "below:500"])
table = estimates.summary()
print(table.head(6))

# %% [markdown]
# `by=[]` asks about the whole state.

# %%
state = fit.predict(["mean", "median"], by=[]).summary()
print(state)

# %% [markdown]
# ## Are the estimates any good?
#
# The 95% intervals should hold most of the true means. The model should also come nearer to them than the
# counties' own sample means do, because a small county borrows strength from the others.

# %%
population = sdp.datasets.load("api_population")
means = table[table["statistic"] == "mean"].set_index("county")
truth = population.groupby("county")["api00"].mean()[means.index]
own = schools.groupby("county")["api00"].mean()
coverage = truth.between(means["lower"], means["upper"]).mean()
model_error, own_error = (np.sqrt(((x[own.index] - truth) ** 2).mean()) for x in (means["estimate"], own))
print(f"Coverage {coverage:.0%}. Root mean squared error {model_error:.1f}, against {own_error:.1f}.")
assert coverage > 0.85
assert model_error < own_error
assert state["lower"][0] < population["api00"].mean() < state["upper"][0]

# %% [markdown]
# ## Compare counties
#
# The draws are joint, so they also say which county is likely to be the highest.

# %%
ranks = fit.predict("mean").ranks()
print(ranks.nlargest(3, "p_highest"))

# %% [markdown]
# ## Keep the work
#
# A saved fit gives the same estimates again, and the report is one HTML page to pass on.

# %%
with tempfile.TemporaryDirectory() as folder:
    estimates.report(Path(folder) / "counties.html")
    fit.save(Path(folder) / "counties.fit")
    again = sdp.load(Path(folder) / "counties.fit")
assert again.predict(["mean", "q85", "below:500"]).summary().equals(table)
