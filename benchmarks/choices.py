"""Unordered answers: areas' shares of three parties and of five marital states, against a multinomial logit in PyMC.

Each real population is sampled five times, about 2,000 units that favour the old. Both models have the decade of age,
the other covariates and an effect of each area. Speed is the effective draws of the worst area's share per second of
CPU time. Ours is the whole of `fit` and `predict`. PyMC's is nutpie's sampling from the cells' counts (400 draws of
tuning and 500 kept in each of two chains), and then NumPy's multinomial draws. Compilation is left out of both.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import ROOT, effective_draws, figure, run_script, start
from peer_environment import peer_python

import pysurvdp as sdp

sys.path.append(str(ROOT / "vignettes"))
import populations
from sample_designs import favour_the_old


def ours(sample, cells, terms, draws):
    began = time.process_time()
    fit = sdp.fit(f"y ~ {' + '.join(terms)}", sample, area="area", population=cells, draws=draws, rng=1)
    return fit.predict().draws.reshape(4, draws // 4, -1), time.process_time() - began


def main() -> None:
    options = start(__doc__)
    warnings.simplefilter("ignore", sdp.SurveyWarning)
    for name, table in populations.with_choices().items():
        samples = [
            favour_the_old(table, np.random.default_rng(seed)).index
            for seed in range(1 if options.quick else 5)
        ]
        table = table.assign(area=pd.factorize(table["area"], sort=True)[0], x=table["x"] // 10)
        table["y"] = table["y"].str.lower()  # so that both sides sort the answers alike
        terms = list(table.columns.drop(["area", "y"]))
        cells = table.groupby(["area", *terms]).size().reset_index(name="N")
        truth = pd.crosstab(table["area"], table["y"], normalize="index").to_numpy().ravel()
        ours(table.loc[samples[0]], cells, terms, 8)
        found = {"pysurvdp": [ours(table.loc[rows], cells, terms, 4000) for rows in samples]}
        with tempfile.TemporaryDirectory() as folder:
            cell = table.groupby(["area", *terms]).ngroup()
            counts = [
                pd.get_dummies(table["y"]).loc[rows].groupby(cell).sum().reindex(cells.index, fill_value=0)
                for rows in samples
            ]
            x = pd.get_dummies(cells[terms], drop_first=True).to_numpy(dtype=float)
            np.savez(
                Path(folder, "cells.npz"), x=x, area=cells["area"], size=cells["N"], counts=np.array(counts)
            )
            settings = {"folder": folder, "draws": 500, "tune": 400, "chains": 2}
            seconds = run_script(peer_python(options.peer_python), "peers/pymc_choices.py", settings)[
                "seconds"
            ]
            found["PyMC"] = list(zip(np.load(Path(folder, "shares.npy")), seconds, strict=True))
        errors = [
            (who, np.mean([(d.mean(axis=(0, 1)) - truth) ** 2 for d, _ in own]) ** 0.5)
            for who, own in found.items()
        ]
        rates = [
            (who, np.median([np.nanmin(effective_draws(d)) / s for d, s in own]))
            for who, own in found.items()
        ]
        figure(f"{name}: RMSE", *errors, "", most=1.03)
        figure(f"{name}: speed", *rates, "effective draws/s", least=20)


if __name__ == "__main__":
    main()
