"""Two threads against one, set by PYSURVDP_THREADS, on simulated data.

The jobs are the standard one, a tenth of the national one, and the national one. Times are medians of 7 runs of fit,
predict and summary (3 of the national job), after an untimed one.
The last figure is the most that this machine gives: work with no serial part.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import job
import numpy as np
import surveys
from harness import figure, median_seconds, start

MODELS = ("normal", "adaptive", "dpnormal")


def on_threads(run: Callable[[], object], threads: int) -> None:
    os.environ["PYSURVDP_THREADS"] = str(threads)
    run()


def pure_work(threads: int) -> None:
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda rng: rng.beta(2.0, 3.0, 100_000).sum(), np.random.default_rng(1).spawn(40)))


def compare(name: str, action: Callable[[int], None], repeats: int, target: float | None) -> None:
    one, two = median_seconds(partial(action, 1), partial(action, 2), repeats=repeats)
    figure(f"Two cores, {name}", ("one thread", one), ("two threads", two), least=target)


def main() -> None:
    options = start(__doc__)
    areas, both = 100 if options.quick else 3000, partial(job.run, groupings=[["area"], []])
    cases = [
        ("standard job", partial(job.run, surveys.standard(quick=options.quick)), MODELS, 7),
        ("a tenth of the national job", partial(both, surveys.national(areas // 10)), (*MODELS, "dpdp"), 7),
        ("national job", partial(both, surveys.national(areas)), ["adaptive"], 3),
    ]
    for name, run, models, repeats in cases:
        for model in models:
            action = partial(on_threads, partial(run, model))
            compare(f"{name}, {model}", action, 1 if options.quick else repeats, 1.7)
    compare("the machine's ceiling", pure_work, 7, None)


if __name__ == "__main__":
    main()
