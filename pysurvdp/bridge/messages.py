"""The core's messages in R's words."""

import re

_VALUE = r"""(?:'[^']*'|"[^"]*"|[-\w.]+)"""
_PIECES = re.compile(
    rf"""(?P<quoted>(?<!\w)(?:'[^']*'|"[^"]*"))
    | (?P<flag>\ \((?:or\ )?--[^)]*\) | ,\ or\ --[-\w]+, | \ \(pysurvdp\ \w+\))
    | (?P<argument>\b[a-z_]+)=(?=\S)
    | (?<![\w)\]])\[(?P<vector>(?:{_VALUE}(?:,\ {_VALUE})*)?)\]
    | \b(?P<word>True|False|None|DataFrame|Series|dict|Estimates\.write|Fit\.\w+)\b""",
    re.VERBOSE,
)
_WORDS = {
    "True": "TRUE",
    "False": "FALSE",
    "None": "NULL",
    "DataFrame": "data frame",
    "Series": "named vector",
}
_WORDS |= {"dict": "named list", "Estimates.write": "write_estimates()"}


def in_r_words(message: str) -> str:
    """Without the command line's flags, and with R's spelling of arguments. What is quoted is the user's, and stays."""

    def respelled(found: re.Match[str]) -> str:
        kind = str(found.lastgroup)
        text = found[kind]
        if kind == "vector":
            return f"c({text})" if text else "character()"
        if kind == "word":
            return _WORDS.get(text, text.removeprefix("Fit.") + "()")
        return {"quoted": text, "flag": "", "argument": f"{text} = "}[kind]

    return _PIECES.sub(respelled, message)
