"""Runs a script on several CPU devices, which JAX fixes at start-up, and in several processes."""

import json
import socket
import subprocess
import sys
from contextlib import ExitStack
from tempfile import TemporaryFile

import pytest

# Gloo would listen on the address of the machine's name, and JAX has no option to change that.
_PRELUDE = """
import runpy, sys
import jax
devices, processes, index, port = map(int, sys.argv[1:5])
jax.config.update("jax_num_cpu_devices", devices)
jax.config.update("jax_disable_most_optimizations", True)  # The grids are tiny.
if processes > 1:
    from functools import partial
    from jax._src.lib import _jax
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, processes, index, coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
sys.argv = sys.argv[5:]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def _launch(script, *arguments, devices=4, processes=1, timeout=600):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with ExitStack() as stack:
        runs = []
        for index in range(processes):
            out, err = (stack.enter_context(TemporaryFile("w+")) for _ in range(2))
            words = map(str, (devices, processes, index, port, script, *arguments))
            command = [sys.executable, "-c", _PRELUDE, *words]
            process = subprocess.Popen(command, stdout=out, stderr=err)
            stack.callback(process.wait)
            stack.callback(process.kill)
            runs.append((process, out, err))
        results = []
        for process, out, err in runs:
            status = process.wait(timeout)
            out.seek(0), err.seek(0)
            assert status == 0, err.read()
            results.append(json.loads(out.read().splitlines()[-1]))
        return results


@pytest.fixture(scope="session")
def launch():
    """`launch(script, *arguments, devices=4, processes=1)`, with `devices` in each process.

    It returns a list of what each process printed, as JSON, on its last line.
    """
    return _launch
