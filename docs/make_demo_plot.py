"""Remakes demo.png: the California counties' estimated means, and their true ones."""

from pathlib import Path

from PIL import Image

import pysurvdp as sdp


def main() -> None:
    sample, counties, schools = map(sdp.datasets.load, ("api_sample", "api_counties", "api_population"))
    estimates = sdp.fit("api00", sample, area="county", population=counties, rng=1).predict()
    ax = sdp.plots.estimates(estimates, truth=schools.groupby("county")["api00"].mean())
    ax.set_xlabel(f"Mean Academic Performance Index in 2000, from {len(sample)} of {len(schools):,} schools")
    ax.figure.set_size_inches(8, 7.6)
    path = Path(__file__).with_name("demo.png")
    ax.figure.savefig(path, dpi=110)
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


if __name__ == "__main__":
    main()
