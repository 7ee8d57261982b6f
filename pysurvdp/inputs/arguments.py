"""Checks of the plain arguments that the entry points share."""

import numbers
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysurvdp.errors import SurveyError, listing

Seed = int | np.random.Generator | np.random.SeedSequence | None
Columns = str | Iterable[str] | None


@dataclass(frozen=True)
class Sampling:
    """How many chains to run and how many draws to keep from each, and whether to show progress."""

    chains: int
    draws_per_chain: int
    progress: bool | None = None

    @property
    def draws(self) -> int:
        return self.chains * self.draws_per_chain


def check_sampling(draws: object, chains: object, progress: bool | None = None) -> Sampling:
    """`draws` counts all chains, and is rounded up to a multiple of `chains`."""
    count = check_count(chains, "chains")
    return Sampling(count, -(-check_count(draws, "draws", least=2) // count), progress)


def real_number(value: object) -> float:
    """NaN for anything but a number, which true and false are not."""
    return float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else np.nan


def one_or_several(value: object) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else [value]


def check_count(value: object, name: str, *, least: int = 1) -> int:
    """A whole number, which may be written as a float."""
    if (number := real_number(value)).is_integer() and number >= least:
        return int(value) if isinstance(value, numbers.Integral) else int(number)
    raise SurveyError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_level(level: object) -> float:
    if 0 < real_number(level) < 1:
        return real_number(level)
    raise SurveyError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def check_choice(value: object, choices: Collection[str], name: str) -> str:
    """One of `choices`, in any letter case."""
    if isinstance(value, str) and value.strip().lower() in choices:
        return value.strip().lower()
    raise SurveyError(f"Unknown {name} {value!r}. Choose from {listing(choices, 30)}.")


def check_flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise SurveyError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def check_name(value: object, name: str) -> str | None:
    """Refuse an argument that is given, but not as one column's name."""
    if not isinstance(value, str | None):
        raise SurveyError(f"{name} must be a column's name, not {type(value).__name__}.")
    return value


def check_names(**arguments: object) -> None:
    for name, value in arguments.items():
        check_name(value, name)


def check_not_reserved(columns: Iterable[str], reserved: Collection[str], table: str) -> None:
    if clashes := [column for column in columns if column in reserved]:
        raise SurveyError(f"The {table} has its own column {listing(clashes)}. Rename yours to group by it.")


def check_columns(columns: Columns, name: str) -> tuple[str, ...]:
    """None, one column name or several, as a tuple."""
    if columns is None:
        return ()
    names = tuple(one_or_several(columns))
    if not all(isinstance(column, str) for column in names):
        raise SurveyError(f"{name} must be a column's name or a list of names, not {type(columns).__name__}.")
    if len(set(names)) < len(names):
        raise SurveyError(f"{name} names a column twice: {listing(names)}.")
    return names


def check_seed(rng: object) -> int:
    """The whole number from which a run's random streams follow: given, drawn from a Generator, or fresh."""
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool) and int(rng) >= 0:
        return int(rng)
    if rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**53))
    raise SurveyError(f"rng must be a whole number of at least 0 or a numpy Generator, not {rng!r}.")


def stream(seed: int, purpose: str) -> np.random.Generator:
    """The Generator for one purpose, such as "fit" or "predict"; purposes are independent."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(purpose.encode())))
