"""One expression, such as ``(a - b) / N``, in the language of the formulas' calls."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.formula.expressions import functions
from pysurvdp.inputs.formula.rewriting import rewrite


class Expression:
    """Only placeholders, numbers and listed functions are evaluated, never the user's text."""

    def __init__(self, text: object, what: str, advice: str) -> None:
        """`what` names it in errors, and `advice` says how to write one."""
        try:
            rewritten = rewrite(f"I({text})") if isinstance(text, str) else None
        except SurveyError:
            rewritten = None
        if rewritten is None or rewritten.code not in rewritten.calls or not rewritten.columns:
            raise SurveyError(f"Cannot read the {what} {text!r}. {advice}")
        self.text, self.names, self._what, self._rewritten = text, tuple(rewritten.columns), what, rewritten

    def evaluate(self, values: Mapping[str, Any], **operators: Any) -> Floats:
        """`values` has each of `names`. `operators` replace some of the language's own."""
        known: dict[str, Any] = functions() | {"I": np.asarray} | operators
        known |= {f"_c{i}_": values[name] for i, name in enumerate(self.names)}
        known |= {f"_s{i}_": string for i, string in enumerate(self._rewritten.strings)}
        try:
            with np.errstate(all="ignore"):
                return np.asarray(eval(self._rewritten.code, {"__builtins__": {}}, known), dtype=float)
        except (NameError, TypeError, ValueError, OverflowError) as error:
            reason = self._rewritten.restore(str(error)).rstrip(".")
            raise SurveyError(f"Cannot work out the {self._what} {self.text!r}: {reason}.") from None
