"""Find the equation's terms, and their coefficients, from coarse, noisy snapshots."""

from collections.abc import Iterable
from dataclasses import replace

import percnn_jax as pj
from experiments.baselines import regression, weak_sindy
from experiments.comparisons.case import Case, Entry
from experiments.support import common
from experiments.support.metrics import Terms, discovery_scores, true_terms

SYSTEMS = ("lo2d", "gs2d", "burgers2d")


def prepare(name: str, quick: bool) -> pj.System:
    setup = common.system(name, quick)
    if name == "lo2d" and not quick:
        return replace(setup, measured_steps=200, save_every=5)
    return setup


def note(case: Case) -> str:
    count = len(regression.candidates(case.data.fields, case.data.ndim))
    return (
        f"The baselines choose from {count} terms for each field. Each is given its best "
        "threshold, and PySINDy its best test functions, by comparing with the true equation."
    )


def percnn(case: Case) -> Entry:
    return _entry(case, pj.discover(case.data, refine=case.setup.stride).terms)


def pde_find(case: Case) -> Entry:
    return _best(case, regression.pde_find(case.data))


def on_network(case: Case) -> Entry:
    return _best(case, regression.on_network(case.data, case.setup.stride, case.budget, case.seed))


def on_pde_net(case: Case) -> Entry:
    return _best(case, regression.on_pde_net(case.data, case.budget, case.seed))


def pysindy(case: Case) -> Entry:
    return _best(case, weak_sindy.sweep(case.data, seed=case.seed))


def _best(case: Case, found: Iterable[Terms]) -> Entry:
    def merit(entry: Entry) -> tuple[float, float]:
        return entry.scores["precision"] * entry.scores["recall"], -entry.scores["mare"]

    return max((_entry(case, terms) for terms in found), key=merit)


def _entry(case: Case, terms: Terms) -> Entry:
    size = {"terms": sum(map(len, terms.values()))}
    return Entry(size | discovery_scores(terms, true_terms(case.setup)), details=terms)


METHODS = {
    "percnn": percnn,
    "pde_find": pde_find,
    "network_regression": on_network,
    "pde_net_regression": on_pde_net,
    "pysindy": pysindy,
}
