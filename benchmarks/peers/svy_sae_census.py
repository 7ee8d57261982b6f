"""The poverty map by svy-sae's empirical best predictor. It runs in the peers' environment.

`seconds` is the CPU time of one more simulated population, from two runs that differ only in their number.
"""

import json
import sys
import time
from pathlib import Path

import polars as pl
from svy_sae.models import UnitLevel

INDICATORS = ["Mean", "Median", "Poverty Headcount", "Poverty Gap", "Gini Coefficient"]


def main(folder: str, line: float, covariates: list[str]) -> dict[str, object]:
    sample, census = (pl.read_parquet(Path(folder, f"{name}.parquet")) for name in ("sample", "census"))
    options = {"x": covariates, "area": "area", "pop_data": census, "transformation": "log", "rstate": 1}
    options |= {"indicators": INDICATORS, "threshold": float(line), "n_reps": 0}
    seconds = []
    for populations in (2, 10, 2, 10):  # The first two compile.
        began = time.process_time()
        predictions = UnitLevel(sample).ebp("y", n_mc=populations, **options).prediction
        seconds.append(time.process_time() - began)
    rows = [{"area": row.area, "statistic": str(row.indicator), "ebp": row.pred} for row in predictions]
    return {"seconds": (seconds[3] - seconds[2]) / 8, "rows": rows, "indicators": INDICATORS}


if __name__ == "__main__":
    print(json.dumps(main(**json.loads(sys.argv[1]))))
