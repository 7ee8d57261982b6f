# %% [markdown]
# # The papers' simulation studies
#
# Two studies, repeated and set beside the printed figures. All populations here are simulated.
#
# - Nandram and Yin (2016), Tables 4 and 6: five intervals for one population's mean.
# - Nandram and Yin (2019), Table 5: four two-level models, each fitted to data from each of them.
#
# `--replicates` sets the runs of the first study. The second, whose fits are far larger, gets one for every 50.

# %%
import argparse
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import pysurvdp as sdp

parser = argparse.ArgumentParser(description="The papers' simulation studies")
parser.add_argument("--replicates", type=int, default=50)
REPLICATES = max(parser.parse_known_args()[0].replicates, 20)


def show(title, table, digits):
    print(f"\n{title}\n{table.round(digits).to_string()}")


# %% [markdown]
# ## Five intervals for a mean
#
# Each population comes from a normal kernel density of the 40 family incomes, with Silverman's window
# 1.06 min(sd, IQR/1.34) n^(−1/5); the article calls its window optimal and gives no number. A tenth is sampled.

# %%
incomes = sdp.datasets.load("family_income").iloc[:, -1].to_numpy(dtype=float)
window = 1.06 * min(incomes.std(ddof=1), stats.iqr(incomes) / 1.34) * len(incomes) ** -0.2
SIZES, METHODS = (10, 25, 50, 100), ("dbi", "ebi", "emi", "abi", "fbi")
rng, runs = np.random.default_rng(2016), {}
for n in SIZES:
    for replicate in range(REPLICATES):
        population = rng.choice(incomes, 10 * n) + window * rng.standard_normal(10 * n)
        intervals = sdp.mean_intervals(population[:n], 10 * n, rng=rng)
        runs[n, replicate] = intervals.assign(truth=population.mean())
runs = pd.concat(runs, names=["n", "replicate"])

# %% [markdown]
# ### Table 4: the approximate interval is the exact one, up to Monte Carlo error
#
# The table has the mean and sd of (ABI − FBI)/FBI for the estimate, its sd and the interval's ends.

# %%
PARTS = ["estimate", "sd", "lower", "upper"]
ratios = runs.xs("abi", level="method")[PARTS] / runs.xs("fbi", level="method")[PARTS] - 1
table4 = pd.DataFrame({"mean": ratios.groupby("n").mean().stack(), "sd": ratios.groupby("n").std().stack()})
table4["printed mean"] = np.array([1, 3, 11, 7, 0, 0, 5, 4, 0, 7, -10, -10, 0, 5, 0, 0]) / 1e4
table4["printed sd"] = np.array([11, 133, 93, 57, 6, 110, 41, 34, 6, 106, 36, 31, 4, 95, 25, 22]) / 1e4
show("Table 4", table4, 4)
assert (table4["mean"].abs() < 0.01).all()
assert (table4["sd"] < 0.03).all()

# %% [markdown]
# ### Table 6: bias, posterior RMSE, coverage and width

# %%
error = runs["estimate"] - runs["truth"]
scores = {
    "relative bias": error / runs["truth"],
    "prmse": np.hypot(error, runs["sd"]),
    "coverage": runs["truth"].between(runs["lower"], runs["upper"]),
    "width": runs["upper"] - runs["lower"],
}
table6 = pd.DataFrame(scores).groupby(["n", "method"], sort=False).mean()
printed = {
    "relative bias": [
        [0.018, 0.015, 0.018, 0.016, 0.016],
        [-0.010, -0.015, -0.010, -0.016, -0.016],
        [-0.001, 0.004, 0.000, 0.003, 0.003],
        [0.002, 0.004, 0.002, 0.004, 0.004],
    ],
    "prmse": [
        [4.339, 3.987, 4.157, 4.524, 4.524],
        [3.292, 3.193, 3.225, 3.383, 3.384],
        [4.104, 3.802, 4.055, 3.924, 3.925],
        [2.871, 2.743, 2.851, 2.766, 2.766],
    ],
    "coverage": [
        [0.833, 0.508, 0.795, 0.854, 0.851],
        [0.907, 0.750, 0.892, 0.902, 0.901],
        [0.933, 0.922, 0.927, 0.953, 0.951],
        [0.954, 0.955, 0.952, 0.960, 0.963],
    ],
    "width": [
        [10.74, 5.805, 9.715, 11.54, 11.54],
        [8.874, 6.974, 8.522, 8.992, 8.998],
        [11.70, 10.42, 11.46, 11.53, 11.53],
        [8.330, 7.919, 8.236, 8.191, 8.188],
    ],
}
for name, values in printed.items():
    table6.insert(table6.columns.get_loc(name) + 1, f"printed {name}", np.ravel(values))
show("Table 6", table6, 3)

coverage, width = table6["coverage"].unstack(), table6["width"].unstack()
assert abs(coverage["fbi"].mean() - 0.95) < (0.01 if REPLICATES >= 1000 else 0.05)

# %% [markdown]
# The empirical Bayes interval covers only about half the time. Without ties the mode of α is huge, so nearly every
# unsampled unit comes from a baseline whose mean this interval treats as known.

# %%
assert coverage["ebi"].mean() < 0.7

# %% [markdown]
# The printed widths for n = 10 and 25 cannot come from the stated design. The design-based interval is about
# 3.92 σ √(0.9/n) wide, so it must shrink as n grows, yet it is printed wider for n = 50 than for either.

# %%
expected = 3.92 * np.sqrt((incomes.var() + window**2) * 0.9 / np.array(SIZES))
assert np.allclose(width["dbi"], expected, rtol=0.15)
assert (table6["printed width"].unstack()["dbi"][:2] < 0.6 * expected[:2]).all()

# %% [markdown]
# ## Four models fitted to data from each of them
#
# There are 50 areas, ten each with 35, 50, 100, 200 and 500 sampled units, a fifth of their populations. The
# parameters are θ = 0, σ² = 0.01, ρ = 0.8, and where a model has them α = 0.3 and γ = 0.5. The article made one
# data set from each model; here every replicate has a new one.

# %%
MODELS = {
    "normal": {},
    "dpm": {"gamma": 0.5},
    "dpnormal": {"alpha": 0.3},
    "dpdp": {"alpha": 0.3, "gamma": 0.5},
}
sizes = dict(enumerate(5 * np.repeat([35, 50, 100, 200, 500], 10)))


def new_population(model, rng):
    parameters = {"theta": 0, "sigma2": 0.01, "rho": 0.8} | MODELS[model]
    return sdp.simulate(model, sizes, area="area", parameters=parameters, rng=rng)


summaries = {
    model: sdp.study(
        "y",
        partial(new_population, model),
        area="area",
        fraction=0.2,
        models=list(MODELS),
        statistics=["mean", "q85", "q95"],
        replicates=max(REPLICATES // 50, 1),
        draws=400,
        chains=1,
        rng=2019 + number,
    )
    .summary("statistic")
    .set_index(["model", "statistic"])
    for number, model in enumerate(MODELS)
}
found = pd.concat(summaries, names=["data"])

# Printed: for each statistic and each model of the data, AB and PRMSE of the four fitted models, times 10,000.
printed = [
    [6.172, 94.21, 87.32, 127.2, 6.536, 100.8, 63.57, 109.8],
    [6.169, 93.82, 43.27, 85.44, 6.32, 100.70, 43.26, 85.28],
    [1.409, 42.88, 28.95, 64.55, 1.484, 27.64, 1.022, 26.35],
    [1.81, 37.98, 19.67, 57.38, 1.74, 25.84, 1.614, 24.17],
    [70.21, 130.7, 111.2, 155.1, 77.39, 137.4, 80.96, 140.3],
    [69.93, 133.9, 75.49, 123.4, 78.38, 141.3, 75.1, 122.8],
    [379.0, 385.9, 384.1, 394.6, 18.05, 40.0, 16.42, 37.09],
    [307.2, 313.4, 305.1, 315.4, 0.8099, 7.095, 0.4063, 4.824],
    [120.6, 182.1, 150.3, 203.5, 133.8, 188.4, 113.1, 196.0],
    [104.0, 168.9, 114.9, 166.0, 118.9, 176.1, 115.2, 165.6],
    [550.2, 556.3, 555.3, 563.7, 35.5, 101.0, 36.81, 103.8],
    [481.6, 486.3, 475.8, 483.5, 25.71, 84.85, 22.99, 74.5],
]
order = pd.MultiIndex.from_product(
    [["mean", "q85", "q95"], MODELS, MODELS], names=["statistic", "data", "model"]
)
found, printed = found.reorder_levels(order.names).loc[order], np.reshape(printed, (-1, 2))
table5 = pd.DataFrame(
    {
        "ab": 1e4 * found["absolute_error"],
        "printed ab": printed[:, 0],
        "prmse": 1e4 * found["posterior_rmse"],
        "printed prmse": printed[:, 1],
        "coverage": found["coverage"],
    }
)
show("Table 5, errors times 10,000", table5, 2)

# %% [markdown]
# The article's conclusion holds: where the responses come from a Dirichlet process, only the models that know it
# get the percentiles right, and on normal data they lose little.
#
# Its figures for the mean do not. With σ = 0.1 an area's sample mean misses by √(2/π) σ √(0.8/n) on average,
# which is 0.0075 over these areas, not the printed 0.0006.

# %%
prmse = table5["prmse"].unstack("model")
for statistic in ("q85", "q95"):
    for data in ("dpnormal", "dpdp"):
        assert prmse.loc[(statistic, data), data] < prmse.loc[(statistic, data), "normal"] / 2
    assert prmse.loc[(statistic, "normal"), "dpdp"] < 1.3 * prmse.loc[(statistic, "normal"), "normal"]
theory = 1e4 * np.mean(np.sqrt(2 / np.pi * 0.01 * 0.8 / np.array([35, 50, 100, 200, 500])))
assert abs(table5.loc[("mean", "normal", "normal"), "ab"] / theory - 1) < 0.4
