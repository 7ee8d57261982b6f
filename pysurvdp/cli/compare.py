"""`pysurvdp compare`."""

from typing import Any

import click

from pysurvdp.cli import common
from pysurvdp.cli.estimate import model_options
from pysurvdp.errors import SurveyError, listing, recording, warn


@click.command("compare")
@common.survey_options
@click.option(
    "--model",
    "models",
    multiple=True,
    help="A model, or one with its own baseline as in dpm:gamma; repeat for several.  [default: all that apply]",
)
@model_options
@click.option("--measure", "measures", multiple=True, help="crps, marginal, dic or cpo.  [default: all]")
@click.option("--folds", type=int, default=10, show_default=True, help="For cross-validation.")
@click.option(
    "--reference", help="The model that Bayes factors are taken against.  [default: the first that can be]"
)
@click.option("--n-jobs", type=int, default=-1, help="Workers for cross-validation.  [default: all cores]")
@common.sampling_options
@click.option("--out", help="Write the table to a .csv, .tsv, .xlsx, .parquet or .json file.")
@click.option(
    "--cpo", "cpo_out", help="Also write each unit's CPO and outlier flag under each model to this file."
)
def command(
    *,
    models: tuple[str, ...],
    measures: tuple[str, ...],
    folds: int,
    reference: str | None,
    n_jobs: int,
    out: str | None,
    cpo_out: str | None,
    **arguments: Any,
) -> None:
    """Compare models of the sample in DATA. The lowest crps predicts best."""
    from pysurvdp.assessment.comparison.compare import COLUMNS, check_measures, compare
    from pysurvdp.assessment.parallel import check_jobs
    from pysurvdp.inputs.arguments import check_count

    common.check_outputs(cpo_out)
    common.check_outputs(out, cpo_out)
    wanted = check_measures(measures or COLUMNS)
    folds = check_count(folds, "folds", least=2)
    n_jobs = check_jobs(n_jobs)
    settings = _settings(models, arguments)
    if reference is not None and reference not in settings:
        raise SurveyError(
            f"There is no model {reference!r} to be the reference. Choose from {listing(settings)}."
        )
    fits = _fit_all(settings, required=bool(models))
    table = compare(
        fits, measures=wanted, folds=folds, reference=reference, n_jobs=n_jobs, progress=arguments["progress"]
    )
    if cpo_out is not None:
        common.deliver(_ordinates(fits), cpo_out)
    if out is not None:
        common.deliver(table.reset_index(), out)
        return
    common.deliver(table.drop(columns="note").reset_index(), None)
    for note, same in table[table["note"] != ""].groupby("note", sort=False):
        click.echo(f"{', '.join(same.index)}: {note}", err=True)


def _settings(models: tuple[str, ...], arguments: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each model's arguments of `fit`. A baseline, prior or bounds go to the models that take them, if any does."""
    from pysurvdp.models.prior import Prior
    from pysurvdp.models.registry import find_model, models_at

    levels = min(len(arguments["area"]), 2) + 1
    if len(set(models)) < len(models):
        raise click.UsageError("A --model is given twice.")
    shared = arguments | {"prior": arguments["prior"] and Prior(*arguments["prior"])}
    settings = {}
    for label in models or [name for name, model in models_at(levels).items() if not model.answers]:
        name = label.partition(":")[0]
        settings[label] = shared | {"model": find_model(name, levels).name}
    for option in ("baseline", "prior", "bounds"):
        takers = [name for name, model in models_at(levels).items() if option in model.options]
        if any(own["model"] in takers for own in settings.values()):
            for own in settings.values():
                own[option] = own[option] if own["model"] in takers else None
    for label, own in settings.items():
        own["baseline"] = label.partition(":")[2] or own["baseline"]
    if not models:  # Left unnamed, the default gives way to that for answers, if the response holds them.
        settings[find_model(None, levels).name]["model"] = None
    return settings


def _fit_all(settings: dict[str, dict[str, Any]], *, required: bool) -> dict[str, Any]:
    """The fits, with each warning given once. A model that nobody named is left out if it refuses the data."""
    from pysurvdp.results.fits.fitting import fit

    fits, refusals, warned = {}, {}, dict[str, list[str]]()
    for label, own in settings.items():
        try:
            with recording(silent=True) as notes:
                found = fit(**own)
        except SurveyError as error:
            if required:
                raise
            refusals[label] = error
            continue
        label = label if required else found.model
        fits[label] = found
        for note in notes:
            warned.setdefault(note, []).append(label)
    if not fits:
        raise next(iter(refusals.values()))
    for note, labels in warned.items():
        warn(note if len(labels) == len(fits) else f"{', '.join(labels)}: {note}")
    for label, refusal in refusals.items():
        warn(f"The table leaves out model {label!r}. {refusal}")
    return fits


def _ordinates(fits: dict[str, Any]) -> Any:
    import pandas as pd

    from pysurvdp.assessment.comparison.compare import cpo
    from pysurvdp.assessment.comparison.likelihood import obstacle
    from pysurvdp.results.fits.fitted import unit_model_of

    # With no model that has ordinates, the first one's refusal says why.
    chosen = [
        label
        for label, fit in fits.items()
        if not obstacle(unit_model_of(fit, "Ordinates need a continuous response"))
    ] or list(fits)
    tables = {label: cpo(fits[label]) for label in chosen}
    return pd.concat(tables, names=["model", "row"]).reset_index(allow_duplicates=True)
