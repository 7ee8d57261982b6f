"""The designs that the tests of direct estimates share."""

import numpy as np
import pandas as pd

CALIFORNIA = {
    "apisrs": {"weights": "pw", "fpc": ["fpc"]},
    "apistrat": {"strata": "stype", "weights": "pw", "fpc": ["fpc"]},
    "apiclus1": {"clusters": ["dnum"], "weights": "pw", "fpc": ["fpc"]},
    "apiclus2": {"clusters": ["dnum", "snum"], "fpc": ["fpc1", "fpc2"]},
}
THREE_STAGES = {"strata": "stratum", "clusters": ["psu", "ssu", "unit"], "fpc": ["N1", "N2", "N3"]}


def three_stage_sample(seed, psus=(3, 2, 4), fewest=2):
    """A simulated stratified sample with repeated labels, some take-all clusters and missing responses."""
    rng = np.random.default_rng(seed)
    records = []
    for stratum, n1 in enumerate(psus):
        size1 = n1 + rng.integers(1, 9)
        for psu in range(n1):
            n2, effect = rng.integers(fewest, 4), rng.normal(50, 8)
            size2 = n2 + rng.integers(0, 4)
            for ssu in range(n2):
                n3 = rng.integers(fewest, 5)
                size3 = n3 + rng.integers(0, 6)
                records += [(stratum, psu, ssu, unit, size1, size2, size3, effect) for unit in range(n3)]
    table = pd.DataFrame(records, columns=["stratum", "psu", "ssu", "unit", "N1", "N2", "N3", "y"])
    n = len(table)
    return table.assign(
        y=(table.y + rng.normal(0, 10, n)).where(rng.random(n) > 0.1),
        w=rng.uniform(2, 30, n),
        area=rng.choice(["a", "b", "c"], n, p=[0.55, 0.3, 0.15]),
        f1=np.asarray(psus)[table.stratum] / table.N1,
        endless2=np.inf,
        endless3=np.inf,
    ).sample(frac=1, random_state=seed)
