import numpy as np
import pytest

import percnn_jax as pj
from percnn_jax._guess.ansatz import Ansatz
from percnn_jax._posterior.devices import precision
from percnn_jax._posterior.priors import Start
from percnn_jax._posterior.unknowns import Weights
from percnn_jax._search.estimate import Estimate
from percnn_jax._search.problem import Problem
from percnn_jax._tasks.stated.apparatus import Apparatus


def _estimate(data, text, guess, *, bounds=None, refine=1, spread=10.0, mesh=None):
    setup = Apparatus(refine).set_up("fit", data, mesh)
    weights = Weights.scalars({name: abs(v) for name, v in guess.items()}, bounds or {}, spread)
    ansatz = Ansatz(pj.PDE(text, setup.grid), weights, weights.latent(np.array([*guess.values()])))
    problem = Problem(ansatz, Start(setup))
    return Estimate.at(problem, problem.guess(), setup.record.intervals)


@pytest.fixture(scope="session")
def estimate():
    """`estimate(data, text, guess)`: the untrained estimate over the whole record."""
    return _estimate


@pytest.fixture
def double():
    with precision(double=True):
        yield
