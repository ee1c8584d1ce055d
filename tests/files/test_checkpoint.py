import errno
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

from percnn_jax._errors import InputError
from percnn_jax._files.checkpoint import Checkpoints, clear_checkpoints


def write(folder, *labels, fingerprint="mine"):
    with Checkpoints(folder, fingerprint) as journal:
        for number, label in enumerate(labels):
            journal.record(label, {"x": np.array(number)})


def replay(folder, *labels, fingerprint="mine"):
    with Checkpoints(folder, fingerprint) as journal:
        recalled = (journal.recall(label, {"x": np.array(0)}) for label in labels)
        return [arrays and int(arrays["x"]) for arrays in recalled]


def test_any_arrays_come_back_under_any_name(tmp_path):
    arrays = {"label": np.zeros((0, 3)), "file": np.array(True), "a/b": np.float32([1, np.nan])}
    with Checkpoints(tmp_path, "mine") as journal:
        journal.record("first", arrays)
    with Checkpoints(tmp_path, "mine") as journal:
        recalled = journal.recall("first", dict.fromkeys(arrays, 0))
    assert recalled.keys() == arrays.keys()
    for name, array in arrays.items():
        np.testing.assert_array_equal(recalled[name], array, strict=True)


def test_only_a_finished_round_binds_the_folder(tmp_path):
    write(tmp_path, fingerprint="rejected")
    write(tmp_path, "a")
    with pytest.raises(InputError, match="other data or settings"):
        write(tmp_path, fingerprint="rejected")
    assert replay(tmp_path, "a", "b") == [0, None]


def test_nothing_is_reused_after_a_round_that_is_damaged_or_trained_again(tmp_path):
    write(tmp_path, "a", "b", "c")
    assert replay(tmp_path, "a", "other", "b") == [0, None, None]
    for path in (tmp_path / "round-0001").rglob("d/*"):
        os.truncate(path, 20)
    assert replay(tmp_path, "a", "b", "c") == [0, None, None]
    write(tmp_path, "a", "b")
    assert replay(tmp_path, "a", "b", "c") == [0, 1, None]


def test_a_failed_write_warns_once_and_keeps_the_earlier_rounds(tmp_path, monkeypatch):
    async def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left")

    warned = pytest.warns(UserWarning, match="No space left. Training goes on")
    with warned as caught, Checkpoints(tmp_path, "mine") as journal:
        journal.record("a", {"x": np.array(0)})
        with monkeypatch.context() as patch:
            patch.setattr(ocp.PyTreeCheckpointHandler, "async_save", full)
            journal.record("b", {"x": np.array(1)})
        journal.record("c", {"x": np.array(2)})
    assert len(caught) == 1
    assert replay(tmp_path, "a", "b") == [0, None]


@pytest.mark.parametrize("release", [lambda held: held[0].__exit__(), list.clear])
def test_a_folder_is_refused_only_while_it_is_in_use(tmp_path, release):
    held = [Checkpoints(tmp_path, "mine")]
    with ThreadPoolExecutor(1) as other:
        with pytest.raises(InputError, match="in use"):
            other.submit(write, tmp_path, "a").result()
        release(held)
        other.submit(write, tmp_path, "a").result()
    assert sorted(os.listdir(tmp_path)) == ["fingerprint", "round-0000"]


def test_a_file_system_without_locks_still_serves(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    write(tmp_path, "a")
    assert replay(tmp_path, "a") == [0]


def test_the_users_files_with_similar_names_are_kept(tmp_path):
    (tmp_path / "round-2024").mkdir()
    names = ("round-2024/a.txt", "round-0001-notes.csv", "round-0002.npz.bak", "round-0003")
    for name in names:
        (tmp_path / name).write_text("mine")
    write(tmp_path, "a", "b")
    assert replay(tmp_path, "a", "b") == [0, 1]
    clear_checkpoints(tmp_path)
    assert [(tmp_path / name).read_text() for name in names] == ["mine"] * 4
    assert len(os.listdir(tmp_path)) == 4


def test_rounds_without_a_fingerprint_are_the_users(tmp_path):
    (tmp_path / "round-2024.npz").write_text("mine")
    with pytest.raises(InputError, match=r"round-2024\.npz, but is no checkpoint"):
        write(tmp_path, "a")
    assert os.listdir(tmp_path) == ["round-2024.npz"]


def test_a_round_is_a_plain_orbax_checkpoint(tmp_path):
    with Checkpoints(tmp_path, "mine") as journal:
        journal.record("a", {"weights": jax.numpy.arange(3.0)})
    stored = ocp.PyTreeCheckpointer().restore(tmp_path / "round-0000")
    np.testing.assert_array_equal(stored["0_weights"], [0, 1, 2])


def test_the_rounds_of_the_last_release_are_announced_and_trained_again(tmp_path):
    (tmp_path / "fingerprint").write_text("version 4\nmine\n")
    np.savez(tmp_path / "round-0000.npz", x=0)
    with pytest.warns(UserWarning, match="trained again"):
        assert replay(tmp_path, "a") == [None]
    assert os.listdir(tmp_path) == ["fingerprint"]


def test_a_bucket_goes_to_orbax_and_makes_no_local_folder(tmp_path, monkeypatch):
    """A local folder stands in for the bucket, and a list for orbax's writer."""
    from etils.epath import backend, gpath

    from percnn_jax._files import trees

    class Bucket:
        def __getattr__(self, name):
            def call(path, *arguments, **options):
                local = str(path).replace("gs://", f"{tmp_path}/cloud/")
                return getattr(backend.os_backend, name)(local, *arguments, **options)

            return call

    written = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gpath._GPath, "_backend", Bucket())
    monkeypatch.setattr(trees.TreeStore, "write", lambda _, path, *__: written.append(str(path)))
    write("gs://bucket/run", "a")
    assert written == ["gs://bucket/run/round-0000"]
    assert os.listdir(tmp_path) == ["cloud"]
    assert "mine" in (tmp_path / "cloud/bucket/run/fingerprint").read_text()
