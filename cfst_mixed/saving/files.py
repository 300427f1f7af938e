"""Writing a file without ever losing its old contents, and reading it back."""

from __future__ import annotations

import errno
import os
import pickle
import secrets
import stat
import tempfile
from contextlib import suppress
from typing import IO, Any

from statsmodels.iolib.openfile import get_file_obj
from statsmodels.iolib.smpickle import load_pickle

# A file that may be written, but not replaced: it is in a closed or sticky folder, or
# it is mounted by itself into a container.
_NOT_REPLACEABLE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY, errno.EXDEV)


class UnreadableFileError(ValueError, pickle.UnpicklingError, EOFError):
    """A file holds no whole saved object. Code that catches pickle's errors gets it."""


def read_saved(fname: Any) -> Any:
    """Load results that `save` wrote.

    Loading a pickle can run any code, so load only files that you trust.

    Parameters
    ----------
    fname : str, path or file-like
        Where to read.

    Raises
    ------
    ValueError
        If the file is incomplete or damaged.
    """
    try:
        return load_pickle(fname)
    except (EOFError, pickle.UnpicklingError) as error:
        name = f"{os.fsdecode(fname)!r} " if _is_path(fname) else ""
        if isinstance(error, EOFError) or "truncated" in str(error):
            fault = "is incomplete: it ends too early, as after an interrupted copy"
        else:
            fault = "is damaged or incomplete, or was not written by save()"
        raise UnreadableFileError(
            f"The file {name}{fault}. Copy it again from its source, or refit the "
            "model and save it again."
        ) from error


def write_atomically(path_or_buffer: Any, data: bytes) -> None:
    """Write a file so that a failure leaves the old contents.

    An existing file keeps its links, owner, group, permissions and access list. If a
    new file can have all of those, it is written beside the old one and takes its
    place in one step. Otherwise the old one is copied to a backup and overwritten.

    Parameters
    ----------
    path_or_buffer : str, path or file-like
        As for statsmodels' ``save``. A buffer, a pipe or a device is simply written to.
    data : bytes
        The whole content.
    """
    path = _regular_path(path_or_buffer)
    if path is None:
        with get_file_obj(path_or_buffer, "wb") as file:
            file.write(data)
    elif not os.path.exists(path):
        _replace(path, data, None)
    else:
        os.close(os.open(path, os.O_WRONLY))  # renaming would ignore write protection
        if not _try_to_replace(path, data):
            _overwrite(path, data)


def _is_path(target: Any) -> bool:
    return isinstance(target, str | os.PathLike) and not hasattr(target, "write")


def _regular_path(target: Any) -> str | None:
    """Return the real path of a regular file, or of one that can be created."""
    if not _is_path(target) or "://" in (name := os.fsdecode(target)):
        return None
    path = os.path.realpath(name)
    if os.path.exists(name):
        return path if os.path.isfile(name) and os.path.exists(path) else None
    return path if os.access(os.path.dirname(path), os.W_OK) else None


def _store(file: IO[bytes], data: bytes) -> None:
    """Make these bytes the whole content of an open file, on the disk."""
    file.seek(0)
    rest = memoryview(data)
    while rest:  # an unbuffered file may take only a part
        rest = rest[file.write(rest) :]
    file.truncate()
    os.fsync(file.fileno())


class _CannotImitate(Exception):
    """A new file cannot be given the old one's owner, group or access list."""


def _try_to_replace(path: str, data: bytes) -> bool:
    """Replace an existing file, unless that is forbidden or would lose something."""
    old = os.stat(path)
    # Only on Linux can Python read an access list, as an extended attribute.
    if old.st_nlink > 1 or not hasattr(os, "listxattr"):
        return False
    try:
        _replace(path, data, old)
    except _CannotImitate:
        return False
    except OSError as error:
        if error.errno not in _NOT_REPLACEABLE:
            raise
        return False
    return True


def _replace(path: str, data: bytes, old: os.stat_result | None) -> None:
    beside = os.path.join(os.path.dirname(path), f".{secrets.token_hex(8)}.tmp")
    mode = 0o666 if old is None else 0o600
    try:
        with open(beside, "xb", 0, opener=lambda p, f: os.open(p, f, mode)) as file:
            if old is not None:
                _imitate(file.fileno(), path, old)
            _store(file, data)
        os.replace(beside, path)
    except BaseException:
        with suppress(OSError):
            os.remove(beside)
        raise


def _attributes(file: str | int) -> dict[str, bytes]:
    try:
        return {name: os.getxattr(file, name) for name in os.listxattr(file)}
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        return {}


def _imitate(new: int, path: str, old: os.stat_result) -> None:
    """Give an open file the owner, group, access list and permissions of another."""
    try:
        now = os.fstat(new)
        if (now.st_uid, now.st_gid) != (old.st_uid, old.st_gid):
            os.chown(new, old.st_uid, old.st_gid)
        wanted, inherited = _attributes(path), _attributes(new)
        for name in inherited.keys() - wanted.keys():
            os.removexattr(new, name)
        for name, value in wanted.items() - inherited.items():
            os.setxattr(new, name, value)
        if os.fstat(new).st_mode != old.st_mode:
            os.chmod(new, stat.S_IMODE(old.st_mode))
    except OSError as error:
        raise _CannotImitate from error


def _backup(path: str, contents: bytes) -> str:
    """Write a private copy beside a file, or else in the temporary folder."""
    folder, name = os.path.split(path)
    try:
        handle, backup = tempfile.mkstemp(".backup", f"{name[:40]}.", folder)
    except OSError:
        handle, backup = tempfile.mkstemp(".backup", f"{name[:40]}.")
    try:
        with open(handle, "wb", 0) as file:
            _store(file, contents)
    except BaseException:
        os.remove(backup)
        raise
    return backup


def _overwrite(path: str, data: bytes) -> None:
    """Write into the file itself. The backup stays if the process is killed."""
    with open(path, "r+b", 0) as file:
        backup = _backup(path, old := file.readall())
        try:
            _store(file, data)
        except BaseException:
            try:
                _store(file, old)
            except OSError as error:
                raise OSError(
                    f"Saving to {path!r} failed, and so did restoring it ({error}). "
                    f"Its old contents are in {backup!r}."
                ) from error
            os.remove(backup)
            raise
    os.remove(backup)
