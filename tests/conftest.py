from pathlib import Path

import jax
import pytest

from percnn_jax._cache import keep_compiled_programs
from percnn_jax._tasks.stated.resources import make_room_for_programs

SLOWEST_FIRST = ("tasks", "experiments", "scaling", "cli", "training", "tests")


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
def _double_precision_and_quick_compiling(request):
    """For the core's tests, which compare small arrays with exact answers."""
    if request.path.parent.name not in ("numerics", "models", "symbolic"):
        yield
        return
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    with jax.enable_x64(True):
        yield
    jax.config.update("jax_disable_most_optimizations", before)
