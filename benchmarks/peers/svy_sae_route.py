"""The standard job by svy-sae's empirical best predictor with a bootstrap MSE. It runs in the peers' environment."""

import json
import math
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from svy_sae.models import UnitLevel


def upper_percentile(y: jax.Array, mask: jax.Array, sizes: jax.Array, percent: int) -> jax.Array:
    """A percentile from the 85th up, of each padded row. `top_k` takes a third of the time of a sort."""
    largest = jax.lax.top_k(jnp.where(mask > 0, y, -jnp.inf), math.ceil(0.15 * y.shape[-1]) + 1)[0]
    above = (100 - percent) * sizes.astype(int) // 100
    return jnp.take_along_axis(largest, above[:, None], axis=-1)[:, 0]


def q85(y: jax.Array, mask: jax.Array, sizes: jax.Array, threshold: float) -> jax.Array:
    return upper_percentile(y, mask, sizes, 85)


def q95(y: jax.Array, mask: jax.Array, sizes: jax.Array, threshold: float) -> jax.Array:
    return upper_percentile(y, mask, sizes, 95)


def main(folder: str, populations: int, replicates: int) -> dict[str, object]:
    sample, sizes = (pl.read_csv(Path(folder, f"{name}.csv")) for name in ("sample", "population"))
    # `ebp` fails without a covariate. Noise that has mean 0 in each area, and is 0 in the census, changes nothing.
    sample = sample.with_columns(x=np.random.default_rng(1).normal(size=len(sample)))
    sample = sample.with_columns(pl.col("x") - pl.col("x").mean().over("area"))
    census = pl.DataFrame({"area": np.repeat(sizes["area"].to_numpy(), sizes["N"].to_numpy())})
    options = {"x": "x", "area": "area", "pop_data": census.with_columns(x=0.0), "transformation": "none"}
    options |= {"indicators": ["mean", q85, q95], "threshold": 0.0, "n_mc": populations, "rstate": 1}
    UnitLevel(sample).ebp("y", n_reps=2, **options)

    events: list[tuple[str, float]] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, took, **_: events.append((name, took)))
    began = time.perf_counter()
    predictions = UnitLevel(sample).ebp("y", n_reps=replicates, **options).prediction
    seconds = time.perf_counter() - began
    compiling = sum(took for name, took in events if name.endswith("backend_compile_duration"))
    rows = [
        {"area": row.area, "statistic": row.indicator.lower(), "ebp": row.pred, "mse": row.mse}
        for row in predictions
    ]
    return {"seconds": seconds - compiling, "compiling": compiling, "rows": rows}


if __name__ == "__main__":
    print(json.dumps(main(**json.loads(sys.argv[1]))))
