"""`fit_areas` with neighbours: its speed on the 3,107 US counties, and its memory on 30,000 simulated areas.

The counties' turnout is standardised, and given normal errors whose variances are log-uniform from 0.1 to 4. Speed is
the effective draws of the worst parameter, areas included, per second of CPU time. Ours is the whole call, with 4,000
draws. PyMC's is nutpie's sampling alone, with 400 draws of tuning for 1,500 kept in each of two chains. Compilation is
left out of both. Memory is the peak of a fresh process that fits with the default draws, predicts and summarises.
"""

import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import check_agreement, effective_draws, figure, run_script, start
from job import peak_bytes
from peer_environment import peer_python

import pysurvdp as sdp
from pysurvdp.models.latent.areas.sampling_errors import observations
from pysurvdp.models.latent.structures import besag
from pysurvdp.results.fits.fitted import fitted_of


def with_errors(labels: np.ndarray, values: np.ndarray) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    sd = np.exp(rng.uniform(np.log(0.1), np.log(4), len(values)) / 2)
    return pd.DataFrame(
        {"area": labels, "y": rng.normal((values - values.mean()) / values.std(), sd), "sd": sd}
    )


def speed(python: Path, quick: bool) -> None:
    counties, pairs = sdp.datasets.load("us_turnout"), sdp.datasets.load("us_neighbours")
    if quick:
        counties = counties[counties["fips"] // 1000 == 48]
        pairs = pairs[pairs.isin(set(counties["fips"])).all(axis=1)]
    table = with_errors(counties["fips"].to_numpy(), counties["pc_turnout"].to_numpy())
    with warnings.catch_warnings(action="ignore"):
        sdp.fit_areas("y", table, area="area", sd="sd", neighbours=pairs, draws=8)
    began = time.process_time()
    fit = sdp.fit_areas("y", table, area="area", sd="sd", neighbours=pairs, rng=1)
    seconds = time.process_time() - began
    ours = np.dstack([fit.posterior[name] for name in ("beta", "sigma", "phi", "mu")])
    data = fitted_of(fit).data
    structure = besag(len(table), data.pairs)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            Path(folder, "problem.npz"),
            y=data.estimates,
            sd=data.sds,
            unit=observations(data).unit,
            pairs=structure.pairs,
            pair_weights=structure.pair_weights,
            groups=structure.groups,
        )
        peer = run_script(
            python, "peers/pymc_bym2.py", {"folder": folder, "draws": 1500, "tune": 400, "chains": 2}
        )
        theirs = np.load(Path(folder, "pymc.npz"))["draws"]
    worst = [effective_draws(draws).min() for draws in (ours, theirs)]
    print(f"pysurvdp: {seconds:.1f} s, {worst[0]:,.0f} effective draws of the worst parameter.")
    print(
        f"PyMC: {peer['cpu']:.1f} s, {worst[1]:,.0f} effective draws; {peer['steps']:.0f} leapfrog steps a draw, "
        f"{peer['divergent']} divergent."
    )
    checked = [0, 1, 2, *range(3, ours.shape[2], 10)]
    check_agreement("PyMC", ours[:, :, checked], theirs[:, :, checked])
    rates = ("pysurvdp", worst[0] / seconds), ("PyMC", worst[1] / peer["cpu"])
    figure(f"{len(table):,} counties with neighbours", *rates, "effective draws/s", least=30)


def large_job(areas: int) -> dict[str, float]:
    """Random points, whose neighbours are those of the Delaunay triangulation."""
    from scipy.spatial import Delaunay

    rng = np.random.default_rng(1)
    points = rng.random((areas, 2))
    corners = Delaunay(points).simplices
    pairs = np.column_stack([corners.ravel(), np.roll(corners, 1, axis=1).ravel()])
    table = with_errors(np.arange(areas), np.sin(20 * points).sum(axis=1) + rng.normal(0, 0.5, areas))
    began = time.process_time()
    fit = sdp.fit_areas("y", table, area="area", sd="sd", neighbours=pairs, rng=1)
    assert np.isfinite(fit.predict().summary()["sd"]).all()
    seconds, memory = time.process_time() - began, peak_bytes()
    return {
        "cpu": seconds,
        "memory": memory,
        "r_hat": fit.parameters(["beta", "sigma", "phi"])["r_hat"].max(),
    }


def main() -> None:
    options = start(__doc__)
    speed(peer_python(options.peer_python), options.quick)
    areas = 1000 if options.quick else 30_000
    found = run_script(sys.executable, "areas.py", {"areas": areas})
    print(f"{areas:,} areas: {found['cpu']:.0f} s, largest R-hat {found['r_hat']:.3f}.")
    figure(f"{areas:,} areas with neighbours", ("peak", found["memory"] / 1e6), ("limit", 1000), "MB", most=1)


if __name__ == "__main__":
    if sys.argv[1:2] and sys.argv[1].startswith("{"):
        print(json.dumps(large_job(**json.loads(sys.argv[1]))))
    else:
        main()
