import gc
import os
from contextlib import nullcontext
from pathlib import Path

import jax
import pytest

from percnn_jax._cache import keep_compiled_programs
from percnn_jax._tasks.stated.resources import make_room_for_programs

SLOWEST_FIRST = ("tasks", "experiments", "scaling", "cli", "training", "tests")
ON_TINY_ARRAYS = {"numerics", "networks", "symbolic", "test_docstrings.py", "test_compare.py"}


def pytest_configure():
    gc.set_threshold(50_000)  # As the command does: tracing makes millions of objects that last.
    _keep_to_own_cores()


def _keep_to_own_cores():
    """Else each worker's threads spin while they wait for a core that the other holds."""
    if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
        cores, count = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
        os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) :: count] or cores)


def pytest_collection_modifyitems(items):
    """The quick tests come last, so that parallel workers finish together."""
    ranks = {name: rank for rank, name in enumerate(SLOWEST_FIRST)}
    items.sort(key=lambda item: ranks.get(item.path.parent.name, len(ranks)))


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory, request):
    """Tests never touch the user's cache, but do share compiled programs with each other."""
    cache = getattr(request.config, "cache", None)
    folder = cache.mkdir("percnn") if cache else tmp_path_factory.mktemp("cache")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PERCNN_CACHE", str(folder))
        keep_compiled_programs()
        yield


@pytest.fixture(scope="module", autouse=True)
def _room_for_programs():
    make_room_for_programs()


@pytest.fixture(scope="session")
def outside_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data sets are not at ../shared/data")
    return folder


@pytest.fixture(autouse=True)
def _double_precision(request):
    """For the core's tests, which compare small arrays with exact answers."""
    core = request.path.parent.name in ("numerics", "networks", "symbolic")
    with jax.enable_x64(True) if core else nullcontext():
        yield


@pytest.fixture(autouse=True)
def _quick_compiling(request):
    before = jax.config.values["jax_disable_most_optimizations"]
    tiny = bool(ON_TINY_ARRAYS & {request.path.parent.name, request.path.name})
    jax.config.update("jax_disable_most_optimizations", before or tiny)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
