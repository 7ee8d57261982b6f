"""The largest jobs accepted. Each limit lies well above a national survey and is checked before the work."""

from pysurvdp.errors import SurveyError

MOST_UNITS = 10**13
MOST_ROWS = 20_000_000
"""Rows of one table, sample or population."""
MOST_CELLS = 500_000_000
"""Rows times columns of one table."""
MOST_BYTES = 2_000_000_000
"""Bytes of one text file, once unpacked."""
MOST_COEFFICIENTS = 1_000
"""Coefficients of one formula, with the intercept."""
MOST_DRAWS = 1_000_000
MOST_WIDTH = 1_000_000
"""Areas, cells or estimates: whatever has one value in each draw."""
MOST_VALUES = 250_000_000
"""Draws times width: 2 GB of floats."""


def check_draws(draws: int, width: int, what: str) -> None:
    """Refuse an array of `draws` by `width` that is too large. `what` is a plural noun, such as "areas"."""
    draws, width = int(draws), int(width)
    if draws > MOST_DRAWS:
        raise SurveyError(f"{draws:,} draws are above the limit of {MOST_DRAWS:,}. Lower draws (--draws).")
    if width > MOST_WIDTH:
        raise SurveyError(
            f"{width:,} {what} are above the limit of {MOST_WIDTH:,}. Check the columns that define them, "
            "or split the job."
        )
    if draws * width > MOST_VALUES:
        raise SurveyError(
            f"{draws:,} draws of {width:,} {what} make {draws * width:,} values, above the limit of "
            f"{MOST_VALUES:,}. Lower draws (--draws) to {MOST_VALUES // width:,} or less, or split the job."
        )


def check_rows(rows: int, columns: int, name: str) -> None:
    """Refuse a table of at least this size if it is too large. `name` starts the message."""
    if rows > MOST_ROWS:
        raise SurveyError(
            f"{name} has more than {MOST_ROWS:,} rows, the limit. For a census, give counts by area "
            "and covariate cell instead."
        )
    if rows * columns > MOST_CELLS:
        raise SurveyError(
            f"{name} has more than {MOST_CELLS:,} values in its {columns:,} columns, the limit. "
            "Keep only the columns that the job uses."
        )
