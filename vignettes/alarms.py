"""How often the fits of a study warn that their tables disagree, or that their sample contradicts a figure."""

import pandas as pd

STARTS = {
    "tables disagree": "The survey and the population disagree",
    "sample contradicts": "The sample contradicts",
}
_COUNTS = []


def count(study):
    """Notes the warnings of the study's first model, and returns the study."""
    model = study.rows["model"].iloc[0]
    own = study.warnings[study.warnings["model"] == model]
    warned = {
        kind: own["replicate"][own["message"].str.startswith(start)].nunique()
        for kind, start in STARTS.items()
    }
    _COUNTS.append({"fits": study.rows["replicate"].nunique()} | warned)
    return study


def show():
    """Prints the counts since the last call."""
    if _COUNTS:
        print(f"Warnings: {pd.DataFrame(_COUNTS).sum().to_dict()}", flush=True)
    _COUNTS.clear()
