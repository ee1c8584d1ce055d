import os

import pytest

from percnn_jax._errors import InputError
from percnn_jax._files.atomic import atomic_write

pytestmark = pytest.mark.skipif(os.name == "nt", reason="needs links and named pipes")


def test_overwriting_a_link_writes_its_target(tmp_path):
    link, target = tmp_path / "link", tmp_path / "target"
    target.write_bytes(b"old")
    link.symlink_to("target")
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink() and target.read_bytes() == b"new"


def test_only_a_regular_file_is_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(InputError, match="Not a regular file"), atomic_write(pipe):
        pass
    assert pipe.is_fifo()
