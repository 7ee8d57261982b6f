# %% [markdown]
# # A poverty map, from a survey and a census
#
# The survey knows what households earn, but has few of them in each district and none in some. The census knows every
# household, but not its income. The data are simulated, so that each estimate can be set beside the truth.

# %%
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import pysurvdp as sdp

rng = np.random.default_rng(14)
sizes = rng.integers(150, 2500, 36)
district, wealth = np.repeat(np.arange(36), sizes), rng.normal(size=36)
census = pd.DataFrame(
    {
        "household": np.arange(len(district)),
        "district": [f"D{number + 1:02}" for number in district],
        "people": 1 + rng.poisson(2.4 * np.exp(-0.15 * wealth[district])),
        "schooling": rng.binomial(16, 1 / (1 + np.exp(-0.4 * wealth[district]))),
        "land": rng.lognormal(0, 0.6, len(district)).round(2),
        "setting": np.where(rng.random(len(district)) < 0.4, "town", "village"),
    }
)
level = 0.1 * census["schooling"] - 0.12 * census["people"] + 0.3 * np.log(census["land"])
level += 0.25 * (census["setting"] == "town") + rng.normal(0, 0.12, 36)[district]
income = np.exp(6.5 + level + 0.35 * rng.standard_t(8, len(district))).round()
sampled = rng.random(len(district)) < np.where(district % 6 == 5, 0, 20 / sizes[district])
survey = census.assign(income=income)[sampled]

# %% [markdown]
# ## Fit
#
# The formula may use what both tables have. The census could as well be the path of a Parquet file or folder.

# %%
formula = "income ~ schooling + people + log(land) + setting"
fit = sdp.fit(formula, survey, area="district", population=census, id="household", draws=1000, rng=1)

# %% [markdown]
# ## Predict
#
# Poverty is counted in people, so each household counts `people` times. The line is 60% of the country's median. It
# is itself uncertain, and is found anew in each draw.

# %%
indicators = ["below:60%median", "poverty_gap:60%median", "gini"]
poverty = fit.predict(indicators, weights="people")
table = poverty.summary()
rates = table[table["statistic"] == "below:60%median"]
print("The poorest districts\n", rates.nlargest(5, "estimate").round(3).to_string(index=False))
print(
    "\nThe country\n",
    fit.predict([*indicators, "quintile_share"], by=[], weights="people").summary().round(3),
)
print("\nTowns and villages\n", fit.predict(indicators[0], by="setting", weights="people").summary().round(3))

# %% [markdown]
# ## Target
#
# A programme is meant for districts in which over a quarter of the people are poor. How sure is each?

# %%
chances = poverty.exceedance(0.25).query("statistic == 'below:60%median'")
print("\nAt least 90% sure:", ", ".join(chances.loc[chances["probability"] >= 0.9, "district"]))

# %% [markdown]
# ## Publish
#
# `report(path, shapes=...)` adds the maps, given the districts' outlines. The saved fit answers later questions.

# %%
with tempfile.TemporaryDirectory() as folder:
    poverty.write(Path(folder, "poverty.csv"))
    fit.save(Path(folder, "income.sdp"))
    later = sdp.load(Path(folder, "income.sdp")).predict(
        "poverty_severity:60%median", by=[], weights="people"
    )
print("\n", later.summary().round(4))

# %% [markdown]
# ## Beside the truth

# %%
line = 0.6 * np.quantile(income.repeat(census["people"]), 0.5, method="inverted_cdf")
poor = census["people"] * (income < line)
truth = (poor.groupby(census["district"]).sum() / census.groupby("district")["people"].sum()).to_numpy()
direct = poor[sampled].groupby(survey["district"]).sum() / survey.groupby("district")["people"].sum()
seen = rates["n"].to_numpy() > 0
errors = [np.sqrt(np.mean((found - truth[seen]) ** 2)) for found in (rates["estimate"][seen], direct)]
held = ((rates["lower"] <= truth) & (truth <= rates["upper"])).mean()
print(
    f"\nRMSE of the sampled districts' rates: {errors[0]:.3f}, against {errors[1]:.3f} from their own samples."
)
print(f"{held:.0%} of the 95% intervals hold the truth.")
assert errors[0] < 0.6 * errors[1] and held > 0.85
