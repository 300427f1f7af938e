"""A file is replaced whole, or not at all."""

import io
import os
import stat

import pytest

from cfst_mixed.saving.files import write_atomically

from ..trial import fit, trial

posix = pytest.mark.skipif(os.name != "posix", reason="needs links and permissions")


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
