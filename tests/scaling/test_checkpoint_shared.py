"""Run as a script, this keeps checkpoints in one folder from every process."""

import json
import sys

import numpy as np

from percnn_jax._errors import InputError
from percnn_jax._files.checkpoint import Checkpoints


def main(folder):
    with Checkpoints(folder, "mine") as journal:
        journal.record("first", {"x": np.array([0.1, 255])})
    with Checkpoints(folder, "mine") as journal:
        seen = [journal.recall("first", {"x": 0})["x"].tolist(), journal.recall("second", {})]
    try:
        Checkpoints(folder, "another")
    except InputError as error:
        seen.append("other data or settings" in str(error))
    print(json.dumps(seen))


def test_all_processes_recall_and_refuse_alike(launch, tmp_path):
    assert launch(__file__, tmp_path, devices=2, processes=2) == [[[0.1, 255], None, True]] * 2


if __name__ == "__main__":
    main(*sys.argv[1:])
