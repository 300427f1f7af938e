"""A file is replaced whole, or not at all."""

import errno
import io
import os
import pickle
import stat
import struct
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from cfst_mixed.saving.files import read_saved, write_atomically

from ..trial import fit, trial

posix = pytest.mark.skipif(os.name != "posix", reason="needs links and permissions")
linux = pytest.mark.skipif(not hasattr(os, "listxattr"), reason="needs access lists")
root = pytest.mark.skipif(
    os.name != "posix" or os.geteuid() != 0, reason="needs to act as two users"
)
ACCESS, INHERITED = "system.posix_acl_access", "system.posix_acl_default"
# Linux's form of: the owner and user 1234 read and write, and the group reads.
ENTRIES = [(1, 6, -1), (2, 6, 1234), (4, 4, -1), (16, 6, -1), (32, 0, -1)]
ACL = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *e) for e in ENTRIES)


@pytest.fixture
def old(tmp_path):
    path = tmp_path / ("long" * 60)
    path.write_bytes(b"old")
    return path


@pytest.mark.parametrize("kind", [str, lambda path: path], ids=["text", "path"])
def test_a_file_is_made_or_replaced(old, kind):
    for path in (old, old.with_name("new")):
        write_atomically(kind(path), b"new")
        assert path.read_bytes() == b"new"
    assert len(os.listdir(old.parent)) == 2


def test_a_buffer_is_written_and_left_open(old):
    write_atomically(buffer := io.BytesIO(), b"new")
    assert buffer.getvalue() == b"new"
    with old.open("ab") as file:
        write_atomically(file, b"er")
        file.write(b"!")
    assert old.read_bytes() == b"older!"


@linux
@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failure_leaves_the_old_file_alone(old, monkeypatch, step, failure):
    def fail(*args):
        raise failure

    monkeypatch.setattr(os, step, fail)
    with pytest.raises(failure):
        write_atomically(old, b"new")
    assert old.read_bytes() == b"old"
    assert os.listdir(old.parent) == [old.name]


def test_a_missing_folder_is_reported_by_the_callers_name(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"fit\.pickle"):
        write_atomically(tmp_path / "nowhere" / "fit.pickle", b"new")


@posix
def test_links_and_permissions_stay(old):
    old.chmod(0o660)
    (link := old.with_name("link")).symlink_to(old)
    write_atomically(link, b"new")
    assert link.is_symlink()
    assert (old.read_bytes(), stat.S_IMODE(old.stat().st_mode)) == (b"new", 0o660)
    write_atomically(new := old.with_name("new"), b"")
    (plain := old.with_name("plain")).write_bytes(b"")
    assert new.stat().st_mode == plain.stat().st_mode


@posix
def test_a_pipe_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_atomically(pipe, b"new")
    assert os.read(reader, 9) == b"new"
    os.close(reader)


@linux
@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("step", ["pickle.dumps", "os.replace"])
def test_a_failed_save_loses_nothing(old, monkeypatch, step, remove_data):
    def fail(*args):
        raise OSError("disk full")

    res = fit(trial())
    before, expected = old.read_bytes(), res.marginal_means("x").summary_frame()
    with monkeypatch.context() as patch:
        patch.setattr(step, fail)
        with pytest.raises(OSError, match="disk full"):
            res.save(old, remove_data=remove_data)
    assert old.read_bytes() == before
    assert len(res.resid) == len(res.model.endog) == 180
    assert res.marginal_means("x").summary_frame().equals(expected)
    res.save(old, remove_data=remove_data)
    assert type(res).load(old).llf == res.llf
    assert (res.resid is None) == remove_data


@posix
@pytest.mark.parametrize("new", [b"n", b"much longer"])
def test_a_hard_link_sees_the_new_contents(old, new):
    os.link(old, twin := old.with_name("twin"))
    write_atomically(old, new)
    assert twin.read_bytes() == new
    assert twin.samefile(old)
    assert len(os.listdir(old.parent)) == 2


def failing_fsync(monkeypatch, calls, failure=OSError):
    count = iter(range(9))

    def fsync(handle):
        if next(count) in calls:
            raise failure

    monkeypatch.setattr(os, "fsync", fsync)


@posix
@pytest.mark.parametrize("call", [0, 1], ids=["the backup", "the file"])
@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failure_to_overwrite_is_undone(old, monkeypatch, call, failure):
    os.link(old, old.with_name("twin"))
    failing_fsync(monkeypatch, [call], failure)
    with pytest.raises(failure):
        write_atomically(old, b"much longer")
    assert old.read_bytes() == b"old"
    assert len(os.listdir(old.parent)) == 2


@posix
def test_a_failure_to_undo_names_a_private_backup(old, monkeypatch):
    os.link(old, old.with_name("twin"))
    failing_fsync(monkeypatch, [1, 2])
    with pytest.raises(OSError, match="old contents are in") as caught:
        write_atomically(old, b"new")
    [backup] = old.parent.glob("*.backup")
    assert backup.name in str(caught.value)
    assert (backup.read_bytes(), stat.S_IMODE(backup.stat().st_mode)) == (b"old", 0o600)


@linux
def test_a_file_that_is_mounted_by_itself_is_overwritten(old, monkeypatch):
    def busy(*args):
        raise OSError(errno.EBUSY, "busy")

    monkeypatch.setattr(os, "replace", busy)
    write_atomically(old, b"new")
    assert [path.read_bytes() for path in old.parent.iterdir()] == [b"new"]


@linux
def test_an_access_list_is_neither_lost_nor_gained(old):
    (plain := old.with_name("plain")).write_bytes(b"old")
    try:
        os.setxattr(old, ACCESS, ACL)
    except OSError:
        pytest.skip("this file system has no access lists")
    write_atomically(old, b"new")
    assert os.getxattr(old, ACCESS) == ACL
    os.setxattr(old.parent, INHERITED, ACL)
    write_atomically(plain, b"new")
    assert ACCESS not in os.listxattr(plain)


@contextmanager
def as_user(uid):
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)


@root
@pytest.mark.parametrize("writer", [0, 4321])
@pytest.mark.parametrize("mode", [0o1777, 0o777, 0o755], ids=oct)
def test_another_persons_file_stays_theirs(writer, mode):
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, mode)
        (path := Path(folder, "fit")).write_bytes(b"old")
        os.chown(path, 1234, 5678)
        path.chmod(0o666)
        with as_user(writer):
            write_atomically(path, b"new")
        now = path.stat()
        assert (now.st_uid, now.st_gid, stat.S_IMODE(now.st_mode)) == (
            1234,
            5678,
            0o666,
        )
        assert (path.read_bytes(), os.listdir(folder)) == (b"new", ["fit"])
        path.chmod(0o644)
        with as_user(4321), pytest.raises(PermissionError):
            write_atomically(path, b"newer")


def test_a_file_that_was_cut_short_says_so(tmp_path):
    fit(trial()).save(path := tmp_path / "fit.pickle")
    whole = path.read_bytes()
    for size in [*range(16), *range(16, len(whole), 997), len(whole) - 1]:
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=r"fit\.pickle' is incomplete"):
            read_saved(path)
    with pytest.raises(pickle.UnpicklingError, match="The file is incomplete"):
        read_saved(io.BytesIO(whole[:-1]))
    with pytest.raises(ValueError, match="was not written by save"):
        read_saved(io.BytesIO(b"y,x\n1,2\n"))
