"""What holds for every file that is stored: both kinds of checkpoint, and a policy."""

import contextlib
import errno
import os
import stat
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, bowl

import liso_jax as liso
from liso_jax import _clock, host, rl
from liso_jax._store.archive import Format

resource = pytest.importorskip("resource")

OPTIONS = {"key": KEY, "budget": 401, "method": liso.IsotropicES(0.05, 10), "args": (3.0,)}
POLICY = Path(__file__).parents[1] / "rl" / "data" / "policy_v1.npz"


def compiled_run(path, **options):
    return liso.minimize(bowl, np.zeros(2, "float32"), checkpoint=path, **OPTIONS | options)


def host_run(path, **options):
    options = OPTIONS | {"budget": 21} | options
    return host.minimize(lambda x, c: (x - c) @ (x - c), np.zeros(2), checkpoint=path, **options)


def policy(path):
    rl.save_policy(path, rl.load_policy(POLICY))
    rl.load_policy(path)


every_writer = pytest.mark.parametrize("store", [compiled_run, host_run, policy])
both_drivers = pytest.mark.parametrize("run", [compiled_run, host_run])


@contextlib.contextmanager
def files_of_at_most(size):
    """As `ulimit -f`. Python ignores the signal that comes with it."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@every_writer
def test_a_symbolic_link_is_followed(store, tmp_path):
    (tmp_path / "link").symlink_to("target")
    store(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "target").stat().st_size > 0


@every_writer
def test_a_pipe_or_a_directory_is_refused(store, tmp_path):
    os.mkfifo(tmp_path / "fifo")
    with pytest.raises(ValueError, match="fifo is a device or a pipe"):
        store(tmp_path / "fifo")
    assert (tmp_path / "fifo").is_fifo()
    with pytest.raises(ValueError, match="is a directory"):
        store(tmp_path)


@every_writer
def test_a_tilde_is_the_home_folder_and_a_name_may_be_long(store, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    store("~/" + "n" * 240)
    assert os.listdir(tmp_path) == ["n" * 240]


@every_writer
def test_the_file_is_synced_and_then_its_folder(store, tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda number: synced.append(os.fstat(number)))
    store(tmp_path / "file")
    assert stat.S_ISREG(synced[0].st_mode)
    assert synced[0].st_size > 0
    assert os.path.samestat(synced[1], tmp_path.stat())


@every_writer
@pytest.mark.parametrize("room", [100, 1500])
def test_a_write_that_fails_names_the_path(store, room, tmp_path):
    with files_of_at_most(room), pytest.raises(OSError, match="Cannot write") as failure:
        store(tmp_path / "file")
    assert (failure.value.errno, failure.value.filename) == (errno.EFBIG, str(tmp_path / "file"))
    assert set(os.listdir(tmp_path)) <= {"file"}


def test_a_compiled_run_that_cannot_save_hands_over_its_work(tmp_path):
    path = tmp_path / "file"
    compiled_run(path, callback=lambda so_far: so_far.num_evals >= 200)
    before = path.read_bytes()
    with files_of_at_most(100), pytest.raises(OSError, match="Cannot write") as failure:
        compiled_run(path)
    assert (failure.value.result.num_evals, failure.value.result.status) == (
        211,
        liso.Status.STOPPED,
    )
    assert path.read_bytes() == before


def test_a_host_run_that_cannot_save_hands_over_its_work_and_goes_on_later(tmp_path):
    def falling(x):
        values.append(x.sum())
        return values[-1]

    def run():
        options = {"key": KEY, "budget": 21, "method": OPTIONS["method"]}
        return host.minimize(falling, np.zeros(2), checkpoint=tmp_path / "file", **options)

    values = []
    with files_of_at_most(1500), pytest.raises(OSError, match="Cannot write") as failure:
        run()
    result = failure.value.result
    assert (result.num_evals, result.best_fun) == (len(values), min(values))
    assert result.status == liso.Status.STOPPED
    # Only the one that was not saved is repeated, and one checks the file.
    assert (run().num_evals, len(values)) == (21, 23)


def test_a_host_run_whose_last_sync_fails_hands_over_its_work(tmp_path, monkeypatch):
    def fsync(number):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill_the_disk(so_far):
        monkeypatch.setattr(os, "fsync", fsync)

    with _clock.injected(lambda: 0.0), pytest.raises(OSError, match="Cannot write") as failure:
        host_run(tmp_path / "file", callback=fill_the_disk)
    assert failure.value.result.num_evals == 21


@both_drivers
def test_a_finished_file_is_read_without_a_write(run, tmp_path, monkeypatch):
    def open_to_read(path, mode="r", *args, real=Path.open, **options):
        assert mode in ("r", "rb")  # permissions would not hold back a superuser
        return real(path, mode, *args, **options)

    first = run(tmp_path / "file")
    monkeypatch.setattr(Path, "open", open_to_read)
    with files_of_at_most(0):
        again = run(tmp_path / "file")
    assert (again.x.tolist(), again.num_evals) == (first.x.tolist(), first.num_evals)


def test_a_file_that_is_replaced_stays_private(tmp_path):
    (tmp_path / "file").touch(0o600)
    policy(tmp_path / "file")
    assert stat.S_IMODE((tmp_path / "file").stat().st_mode) == 0o600


@both_drivers
def test_a_checkpoint_in_use_is_refused_under_any_name(run, tmp_path):
    def intrude(so_far):
        with pytest.raises(ValueError, match="in use by another run"):
            run(tmp_path / "link")
        return True

    (tmp_path / "link").symlink_to("file")
    assert run(tmp_path / "file", callback=intrude).status == liso.Status.STOPPED


def test_an_archive_keeps_every_kind_of_array(tmp_path):
    kind = Format("a test", 2, "a test's file")
    arrays = {"words": np.array(["a", "bc"]), "a/0": np.float64(0.1), "half": jnp.bfloat16(1.5)}
    kind.write(tmp_path / "file", {"n": 3}, arrays)
    header, found = kind.read(tmp_path / "file", lambda *contents: contents)
    assert header == {"format": "a test", "version": 2, "n": 3}
    assert {name: array.tolist() for name, array in found.items()} == {
        "words": ["a", "bc"],
        "a/0": 0.1,
        "half": 1.5,
    }
    with pytest.raises(ValueError, match="is not a liso_jax policy file"):
        rl.load_policy(tmp_path / "file")
