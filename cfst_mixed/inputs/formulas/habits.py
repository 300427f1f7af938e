"""Advice for a formula that fails because it is written as in R, SAS or Stata."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import pandas as pd

from .bars import outline, split, unquoted
from .errors import FormulaError

_NUMPY = "np.{name}({x}), after import numpy as np"
# Functions of R, SAS, Stata and spreadsheets; {x} is the first argument.
_FUNCTIONS = {
    "factor as.factor as_factor as.character ordered as.ordered class": "C({x})",
    "as.numeric as.double as.integer": "pd.to_numeric({x}), after import pandas as pd",
    "log2 log10 log1p exp expm1 sqrt sin cos tan tanh floor sign mean median": _NUMPY,
    "log ln": "np.log({x}) or np.log10({x}), after import numpy as np",
    "poly": "{x} + I({x}**2), and so on, or C({x}, Poly) for ordered levels",
    "power pow": "I({x}**2), with its exponent",
    "ns rcs s": "cr({x}, df=3, constraints='center'), or with another df",
    "offset": "I(y - {x}) left of '~', which takes it from the response y",
    "relevel": "C({x}, Treatment('level'))",
    "ifelse if_else if": "np.where(test, yes, no), after import numpy as np",
    "pmin pmax": "np.minimum or np.maximum, after import numpy as np",
    "cut": "pd.cut({x}, bins), after import pandas as pd",
    "is.na": "{x}.isna()",
    "interaction": "a:b",
    "c": "C({x}) for a category, or [a, b] for a list",
    "cbind surv": "one response, with limits=(lower, upper) if it is censored",
    "error": "a term such as (1 | id)",
    "lag": "{x}.groupby(id).shift()",
    "us un ar1 cs": "cov_struct=Unstructured(), AR(1) or Exchangeable(), with time=",
    "toep toeph": "cov_struct=Toeplitz(), with time= and re_formula='0'",
}
_INSTEAD = {name: way for names, way in _FUNCTIONS.items() for name in names.split()}
_SIGNS = {
    r"\^": (
        "'^' is Python's exclusive or. Write a power with **, as in I(x**2), and "
        "interactions up to an order as (a + b)**2."
    ),
    r"% *in *%": "For R's %in%, write x.isin([1, 2]), or a/b to nest b in a.",
    r"% *%|% */ *%": "R's %% and %/% are I(a % b) and I(a // b).",
    r"& *&|!(?!=)": "Write 'and', 'or' and 'not' as I(a & b), I(a | b) and I(~a).",
    r"\b(TRUE|FALSE)\b|= *[TF]\b": "TRUE and FALSE are written True and False.",
    r"\w *\$ *\w": "For R's data$x, write the column's name alone.",
    "`": 'For R\'s backticks, write Q("a name").',
    r"(^|[~+(]) *\. *($|[-+)^*])": "R's '.' is not offered: name each column.",
    r"#|(?<![\w.])(i|c|ib\d*n?)\. *[A-Za-z_]": (
        "For Stata's i.a and c.x write C(a) and x, and for a#b and a##b write a:b and "
        "a * b."
    ),
    r"(?<![\w.])[LDF]\d?\.[A-Za-z_]": (
        "For Stata's lags and differences, write x.groupby(id).shift() or "
        "x.groupby(id).diff()."
    ),
    r"^[^~(]*[^~(=<>!]=(?!=)[^~]*$": "Write '~' for '=', as in y ~ a + b.",
    r"\bI\( *\w+ *=(?!=)": "A test for equality is written ==.",
    r"< *>": "'Not equal' is written !=.",
}


def explained(
    error: FormulaError, texts: list[Any], frame: pd.DataFrame
) -> FormulaError:
    """Return the error, with advice if its cause is a known habit.

    ``texts`` are the model's formulas, since patsy may have cut a name in two.
    """
    if not error.code:
        return error
    whole = " + ".join(text for text in texts if isinstance(text, str))
    advice = list(_awkward_names(whole, error.code, frame))
    advice = advice or list(_habits(error.code, frame))
    if not advice:
        return error
    return FormulaError(" ".join([error.message, *dict.fromkeys(advice)]))


def _awkward_names(whole: str, code: str, frame: pd.DataFrame) -> Iterator[str]:
    text, words = unquoted(whole), set(re.findall(r"\w+", code))
    for name in (*frame.columns, *frame.index.names):
        if not isinstance(name, str) or name.isidentifier() or name.isdigit():
            continue
        at_fault = name in code or words & set(re.findall(r"\w+", name))
        if at_fault and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", text):
            quoted = repr(name) if re.search(r'["\\]', name) else f'"{name}"'
            yield f"Write the column {name!r} as Q({quoted})."


def _habits(code: str, frame: pd.DataFrame) -> Iterator[str]:
    text = unquoted(code)
    yield from (way for sign, way in _SIGNS.items() if re.search(sign, text))
    for call in re.finditer(r"(?<![\w.])([A-Za-z][\w.]*) *\(", text):
        name, rest = call[1], code[call.end() - 1 :]
        inside = rest[1 : outline(rest).find(")")]
        first = split(inside, ",")[0].strip()
        if name != "C" and (way := _INSTEAD.get(name.lower())):
            yield f"For {name}(), write {way.format(name=name.lower(), x=first)}."
        elif name in frame.columns and first in frame.columns:
            yield f"For SAS's {name}({first}), write {first}/{name}."
    for sign in dict.fromkeys(re.findall(r"[^\w\s\x00-\x7f]|[^\S \t\r\n]", text)):
        yield f"Retype the {unicodedata.name(sign, 'sign')} {sign!r} in plain ASCII."
