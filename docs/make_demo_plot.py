"""Remakes map.png and demo.png: the California counties' estimated means, mapped and beside their true ones."""

from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import pysurvdp as sdp


def save(figure: Figure, name: str) -> None:
    path = Path(__file__).with_name(name)
    figure.savefig(path, dpi=110)
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def main() -> None:
    sample, schools, shapes = map(sdp.datasets.load, ("api_sample", "api_population", "api_shapes"))
    census = schools[["snum", "county", "stype", "enroll", "meals", "ell"]]
    estimates = sdp.fit(
        "api00 ~ .", sample, area="county", population=census, id="snum", domains="stype", rng=1
    ).predict()
    source = f"from {len(sample)} of {len(schools):,} schools"

    figure, shapes = Figure(figsize=(8.6, 3.5), layout="constrained"), shapes[shapes["county"] != "Alpine"]
    titles = {"estimate": f"Mean school score, {source}", "width": "How uncertain that is"}
    for ax, (show, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        sdp.plots.map(estimates, shapes, show=show, labels={"mean": title}, ax=ax)
    save(figure, "map.png")

    ax = sdp.plots.estimates(estimates, truth=schools.groupby("county")["api00"].mean())
    ax.set_xlabel(f"Mean Academic Performance Index in 2000, {source}")
    ax.figure.set_size_inches(8, 7.6)
    save(ax.figure, "demo.png")


if __name__ == "__main__":
    main()
