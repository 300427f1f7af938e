"""The error that a formula raises."""

from __future__ import annotations

import patsy


class FormulaError(patsy.PatsyError, ValueError):
    """A formula that cannot be read or evaluated; callers may catch either base.

    Attributes
    ----------
    code : str
        The text that failed, if it may be written in another language's way.
    """

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(message)
        self.code = code
