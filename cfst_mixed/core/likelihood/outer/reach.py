"""The former home of `check_size`, until its caller has moved."""

from typing import Any

from . import size


def check_size(rows: Any, structured: bool) -> None:
    """Refuse outer factors whose algebra would not fit in memory."""
    if size.Links(rows).sizes.max() > size.MAX_LINKED:
        size.check_size(rows, None)  # type: ignore[arg-type]
