"""Writing a file so that a failure leaves the one that was there."""

from __future__ import annotations

import os
import secrets
import stat
from contextlib import suppress
from typing import Any

from statsmodels.iolib.openfile import get_file_obj


def write_atomically(path_or_buffer: Any, data: bytes) -> None:
    """Write beside a file, and then take its place.

    Parameters
    ----------
    path_or_buffer : str, path or file-like
        As for statsmodels' ``save``. A link is followed, and a file that is replaced
        keeps its permissions. A buffer, a pipe, a device, or a file in a folder that
        is closed to new ones, is simply written to.
    data : bytes
        The whole content.
    """
    path = _replaceable(path_or_buffer)
    if path is None:
        with get_file_obj(path_or_buffer, "wb") as file:
            file.write(data)
        return
    old = os.stat(path) if os.path.exists(path) else None
    if old is not None:  # renaming would get round a file's write protection
        os.close(os.open(path, os.O_WRONLY))
    beside = os.path.join(os.path.dirname(path), f".{secrets.token_hex(8)}.tmp")
    try:
        _write(beside, data, old)
        os.replace(beside, path)
    except BaseException:
        with suppress(OSError):
            os.remove(beside)
        raise


def _replaceable(target: Any) -> str | None:
    """Return the real path of a target that a new file can stand in for."""
    if not isinstance(target, str | os.PathLike) or hasattr(target, "write"):
        return None
    name = os.fsdecode(target)
    if "://" in name or (os.path.exists(name) and not os.path.isfile(name)):
        return None
    path = os.path.realpath(name)
    return path if os.access(os.path.dirname(path), os.W_OK) else None


def _write(path: str, data: bytes, old: os.stat_result | None) -> None:
    mode = 0o666 if old is None else stat.S_IMODE(old.st_mode)
    with open(path, "xb", opener=lambda p, flags: os.open(p, flags, mode)) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    if old is not None:
        # Not every system has owners, nor every file system permissions.
        with suppress(OSError, AttributeError):
            os.chown(path, old.st_uid, old.st_gid)
        with suppress(OSError):
            os.chmod(path, mode)
