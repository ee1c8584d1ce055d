"""Learn, identify and discover PDEs from coarse, noisy snapshots."""

import importlib
from typing import TYPE_CHECKING, Any

# Names load on first use, so that `percnn --help` and bad input never wait for JAX.
_HOMES = {
    "Data": "_data.measurements",
    "FitError": "_errors",
    "Grid": "_numerics.grid",
    "InitialStateGenerator": "_networks.modules",
    "InputError": "_errors",
    "PDE": "_symbolic.pde",
    "PaperRecipe": "_tasks.paper",
    "PiBlock": "_networks.modules",
    "Progress": "_solver.monitor",
    "ProgressBar": "_report.progress",
    "Result": "_results.result",
    "System": "_systems",
    "compare": "_tasks.compare",
    "discover": "_tasks.discover",
    "fit": "_tasks.fit",
    "identify": "_tasks.identify",
    "load": "_results.loading",
    "load_data": "_readers.load",
    "posterior": "_tasks.posterior",
    "rollout": "_numerics.rollout",
    "solve": "_tasks.solve",
    "sparse_regression": "_tasks.discovery.regress",
    "to_sympy": "_symbolic.interpret",
    "train": "_tasks.train",
}
__all__ = list(_HOMES)
__version__ = "0.2.0"

if TYPE_CHECKING:
    from percnn_jax._data.measurements import Data as Data
    from percnn_jax._errors import FitError as FitError
    from percnn_jax._errors import InputError as InputError
    from percnn_jax._networks.modules import InitialStateGenerator as InitialStateGenerator
    from percnn_jax._networks.modules import PiBlock as PiBlock
    from percnn_jax._numerics.grid import Grid as Grid
    from percnn_jax._numerics.rollout import rollout as rollout
    from percnn_jax._readers.load import load_data as load_data
    from percnn_jax._report.progress import ProgressBar as ProgressBar
    from percnn_jax._results.loading import load as load
    from percnn_jax._results.result import Result as Result
    from percnn_jax._solver.monitor import Progress as Progress
    from percnn_jax._symbolic.interpret import to_sympy as to_sympy
    from percnn_jax._symbolic.pde import PDE as PDE
    from percnn_jax._systems import System as System
    from percnn_jax._tasks.compare import compare as compare
    from percnn_jax._tasks.discover import discover as discover
    from percnn_jax._tasks.discovery.regress import sparse_regression as sparse_regression
    from percnn_jax._tasks.fit import fit as fit
    from percnn_jax._tasks.identify import identify as identify
    from percnn_jax._tasks.paper import PaperRecipe as PaperRecipe
    from percnn_jax._tasks.posterior import posterior as posterior
    from percnn_jax._tasks.solve import solve as solve
    from percnn_jax._tasks.train import train as train


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
