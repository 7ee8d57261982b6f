"""The standard job's simulated data, against svy-sae's empirical best predictor with a bootstrap MSE.

svy-sae fits the normal model by REML and makes 50 bootstrap replicates of 20 simulated populations: 1,000 in all,
like our draws, and a twentieth of its default. Its time is one call of `ebp` after a short one, less any
compilation. Ours is the median of 5 runs of fit, predict and summary. Both have all cores, and imports are left out.
The methods differ and 20 populations are few, so the check is loose: each estimate within 1.25 of our posterior
sds, and for each statistic the root MSE within 20% of our sd, on average over the areas.
"""

from functools import partial

import job
import numpy as np
import pandas as pd
import surveys
from harness import conclude, figure, median_seconds, run_script, start
from peer_environment import peer_python


def main() -> None:
    options = start(__doc__)
    python, survey = peer_python(options.peer_python), surveys.standard(quick=options.quick)
    with survey.on_disk() as folder:
        settings = {"folder": folder, "populations": 20, "replicates": 20 if options.quick else 50}
        peer = run_script(python, "peers/svy_sae_route.py", settings)
    print(f"svy-sae: {peer['seconds']:.3g} s, and {peer['compiling']:.3g} s of compilation left out")
    summary = job.run(survey, "normal").estimates[0].summary()
    both = summary.merge(pd.DataFrame(peer["rows"]), "left", ["area", "statistic"], validate="1:1")
    gap = ((both["ebp"] - both["estimate"]).abs() / both["sd"]).max(skipna=False)
    spread = np.sqrt((both["mse"] / both["sd"] ** 2).groupby(both["statistic"]).mean())
    conclude(
        "svy-sae",
        gap <= 1.25 and both["mse"].notna().all() and spread.between(0.8, 1.2).all(),
        f"estimates differ by at most {gap:.2f} sds; root MSE over sd is {spread.min():.2f} to {spread.max():.2f}",
    )
    models = ("normal", "adaptive")
    medians = median_seconds(*(partial(job.run, survey, model) for model in models))
    for model, ours in zip(models, medians, strict=True):
        figure(f"Standard job, {model}", ("svy-sae", peer["seconds"]), ("ours", ours))


if __name__ == "__main__":
    main()
