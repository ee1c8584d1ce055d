import itertools

import numpy as np
import pytest
import sympy

from percnn_jax._symbolic.families import CONSTANTS
from percnn_jax._symbolic.formulas import formulas
from percnn_jax._symbolic.subsets import Criterion, Menu, Quadratic, search


def plain_menu(count, price, required=()):
    wanted = np.isin(range(count), required)
    return Menu(np.arange(count), np.full(count, price), np.eye(count, dtype=bool), wanted)


def problem(seed):
    random = np.random.default_rng(seed)
    columns = random.standard_normal((12, 600)) + 3 * random.standard_normal(600)
    target = columns[1] - 2 * columns[4] + 0.7 * columns[7] + 0.5 * random.standard_normal(600)
    return Quadratic(columns, target), Criterion(600)


@pytest.mark.parametrize("groups", [None, np.arange(12) // 6])
@pytest.mark.parametrize("seed", range(3))
def test_the_search_agrees_with_trying_every_subset(seed, groups):
    quadratic, criterion = problem(seed)
    subsets = (s for size in range(6) for s in itertools.combinations(range(12), size))
    every = sorted((criterion(quadratic.solve(s)[0]) + 11.0 * len(s), s) for s in subsets)
    found = search(quadratic, criterion, plain_menu(12, 11.0), groups=groups)
    assert found[0][1] == (1, 4, 7)
    assert [s for _, s in found[:3]] == [s for _, s in every[:3]]
    assert [x for x, _ in found[:3]] == pytest.approx([x for x, _ in every[:3]])


def test_required_terms_stay_and_clashing_ones_never_meet():
    quadratic, criterion = problem(0)
    menu = plain_menu(12, 11.0, required=[2])
    assert search(quadratic, criterion, menu)[0][1] == (1, 2, 4, 7)
    menu.clashes[1, 7] = menu.clashes[7, 1] = True
    found = [set(subset) for _, subset in search(quadratic, criterion, menu)]
    assert all(2 in subset and not {1, 7} <= subset for subset in found)


def test_a_term_takes_the_best_value_of_its_constant():
    u, levels = np.linspace(0, 3, 200), [0.1, 0.2, 0.4, 0.8]
    columns = np.array([u, u**2, *(u / (k + u) for k in levels)])
    target = u / (0.4 + u) - u + 1e-3 * np.random.default_rng(0).standard_normal(200)
    menu = plain_menu(3, 10.0)._replace(owners=np.array([0, 1, 2, 2, 2, 2]))
    assert search(Quadratic(columns, target), Criterion(200), menu)[0][1] == (0, 4)


def test_integrating_columns_out_gives_the_gaussian_evidence():
    quadratic, _ = problem(0)
    free = np.random.default_rng(1).standard_normal((5, 600)) / 10
    beside, price = quadratic.beside(free)
    covariance, target = np.eye(600) + free.T @ free, quadratic.target
    assert beside.solve(())[0] == pytest.approx(target @ np.linalg.solve(covariance, target))
    assert price == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_a_product_gets_a_formula_and_a_rough_function_none():
    t, x = np.linspace(0, 10, 60), np.linspace(0, 12, 40)
    best = formulas("tx", [t, x], np.outer(np.sin(1.3 * t), np.exp(-0.5 * (x - 4) ** 2)))[0]
    w, k, c = CONSTANTS[:3]
    assert best.expression == sympy.sin(w * sympy.Symbol("t")) * sympy.exp(
        -k * (sympy.Symbol("x") - c) ** 2
    )
    assert best.setting == pytest.approx((1.3, 0.5, 4.0), rel=1e-3)
    assert formulas("x", [x], np.random.default_rng(0).standard_normal(40)) == []
