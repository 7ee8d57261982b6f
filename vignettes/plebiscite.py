# %% [markdown]
# # The Slovenian plebiscite: what "don't know" hides
#
# A month before Slovenia's 1990 plebiscite, a survey asked 2,074 people whether they would attend, and
# whether they favoured independence and secession. Staying at home counted as a no, so the figure to
# predict is the share who attend *and* vote yes. It turned out to be 0.885.
#
# The totals are real (Schuckers 1999, Table 2.1). Three people in ten said "don't know" at least once.

# %%
import pysurvdp as sdp

QUESTIONS = ["attendance", "independence", "secession"]
EVENT = {"attendance": "yes", "independence": "yes"}
RESULT = 0.885
COLUMNS = ["n", "estimate", "lower", "upper"]

totals = sdp.datasets.load("slovenia_totals")
settings = {"population": 1_600_000, "count": "count", "missing": "dk", "rng": 1}

# %% [markdown]
# ## Complete answers only
#
# Leaving out everyone with a "don't know" gives about 0.93, and an interval far above the result.

# %%
fit = sdp.fit_categorical(QUESTIONS, totals, complete_cases=True, **settings)
complete = fit.predict(EVENT).summary().iloc[0]
print(complete[COLUMNS])
assert 0.92 < complete["estimate"] < 0.935 and complete["lower"] > RESULT

# %% [markdown]
# ## With the partial answers
#
# People unsure about attending were more often against independence. Treating their answers as missing at
# random uses what they did say, and gives about 0.88.

# %%
partial = sdp.fit_categorical(QUESTIONS, totals, **settings).predict(EVENT).summary().iloc[0]
print(partial[COLUMNS])
assert abs(partial["estimate"] - 0.88) < 0.005 and partial["lower"] < RESULT < partial["upper"]

# %% [markdown]
# ## With the clusters
#
# The survey took 139 of 1,000 PSUs, 3 of the 16 SSUs in each, and 5 of about 100 people in each SSU. The
# clusters were never published, so **the clusters below are simulated**: the real answers, dealt into that
# design. The design effect therefore shows the method, and says nothing about Slovenia.

# %%
sample = sdp.datasets.load("slovenia_simulated")
population = sdp.equal_clusters({"psu": 1000, "ssu": 16}, 100, sample=sample)
fit = sdp.fit_categorical(QUESTIONS, sample, area=["psu", "ssu"], population=population, missing="dk", rng=1)
parameters = fit.parameters()
print(parameters.loc["kappa":, ["q2.5", "q50", "q97.5", "r_hat", "ess_bulk"]])
assert parameters["r_hat"].max() < 1.01 and parameters["ess_bulk"].min() > 400
assert parameters.loc["design_effect", "q2.5"] > 1

# %% [markdown]
# The estimate stays near 0.88. With 1.6 million people, the four quantities hardly differ.

# %%
for quantity in ("population", "probability", "expected", "superpopulation"):
    row = fit.predict(EVENT, by=[], quantity=quantity).summary().iloc[0]
    print(f"{quantity:16} {row['estimate']:.3f} ({row['lower']:.3f}, {row['upper']:.3f})")
    assert abs(row["estimate"] - 0.88) < 0.005 and row["lower"] < RESULT < row["upper"]
