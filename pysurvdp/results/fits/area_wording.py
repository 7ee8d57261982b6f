"""An area-level model and its data in plain words."""

import numpy as np

from pysurvdp.inputs.direct_estimates import DirectEstimates
from pysurvdp.inputs.formula.dot import describe_columns
from pysurvdp.results.fits.fitted import Description

_EFFECTS = {
    "normal": "vary about a common mean as a normal curve",
    "t": "vary about a common mean as a t curve with 4 degrees of freedom, which lets a few stand apart",
    "dpm": "fall into clusters with equal effects",
}


def describe_areas(data: DirectEstimates, model: str, chains: int, length: int) -> Description:
    formula = data.response if data.terms == "1" else f"{data.response} ~ {data.terms}"
    extras = ["neighbours"] * bool(len(data.pairs)) + ["time"] * (len(data.positions) > 1)
    title = (
        f"{formula}: {model} area-level model"
        + f" with {' and '.join(extras)}" * bool(extras)
        + f" on the {data.transform} scale" * bool(data.transform)
    )
    observed, areas = data.observed, int(data.row_area.max()) + 1
    estimates, smoothed = data.estimates[observed], int(np.isnan(data.sds[observed]).sum())
    facts = {
        f"Areas ({' / '.join(data.area)})": f"{areas:,}, of which {len(set(data.row_area[observed])):,} estimated"
    }
    if data.time is not None:
        first, last = (
            data.table[data.time].iloc[[data.row_period.argmin(), data.row_period.argmax()]].astype(str)
        )
        facts[f"Periods ({data.time})"] = f"{len(data.positions):,}, from {first} to {last}"
    if len(data.pairs):
        islands = areas - len(np.unique(data.pairs))
        facts["Neighbours"] = f"{len(data.pairs):,} pairs" + f"; areas with none: {islands:,}" * bool(islands)
    facts["Direct estimates"] = f"{len(estimates):,}, from {estimates.min():.6g} to {estimates.max():.6g}"
    treatment = "treated as estimates" if data.estimated_sds else "treated as known"
    facts["Standard errors"] = treatment + f"; {smoothed:,} smoothed" * bool(smoothed)
    if exact := int((data.sds == 0).sum()):
        facts["Standard errors"] += f"; {exact:,} held exact"
    facts |= describe_columns(data.columns, data.left_out)
    facts["Draws"] = f"{chains * length:,} in {chains} chain{'s' * (chains > 1)}"
    return Description(title, facts, _assumptions(data, model))


def _assumptions(data: DirectEstimates, model: str) -> list[str]:
    scale = f" on the {data.transform} scale" * bool(data.transform)
    sentences = [
        f"Each direct estimate is unbiased and has a normal error{scale}. The errors are independent"
        + (", also between the periods of one area." if len(data.positions) > 1 else "."),
        "The standard errors are themselves estimates, and borrow from each other as far as they are uncertain."
        if data.estimated_sds
        else "The standard errors are taken as known. If they come from small samples, the intervals are too short.",
    ]
    if data.columns:
        sentences.append(f"The covariates' effects add up{scale}, and are shrunk as far as the data ask.")
    elif data.coefficients:
        sentences.append(f"The covariates have the same linear effect in every area{scale}.")
    sentences.append(
        f"The areas {_EFFECTS[model]}, so those with a poor estimate, or none, borrow from the others."
    )
    sentences += [f"Areas with the same {' and '.join(group)} share an effect." for group in data.groups]
    if len(data.pairs):
        sentences.append("Neighbouring areas are alike, as far as the data show that they are.")
    if len(data.positions) > 1:
        sentences.append(
            "All areas share one trend over time, and each departs from it in a way that persists between periods."
        )
    return sentences
