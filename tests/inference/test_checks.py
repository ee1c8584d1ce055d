"""The checks, and the choice of findings, on fits whose figures are stated by hand."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from percnn_jax._checks.coefficients import Determinacy
from percnn_jax._checks.findings import FINDINGS, granted, needed
from percnn_jax._checks.review import equation_checks
from percnn_jax._inference.sizing import Prior
from percnn_jax._model.parts import Part
from percnn_jax._model.process import process_parts
from percnn_jax._posterior.unknowns import Weights
from percnn_jax._solver.monitor import Monitor

PARTS = (
    *process_parts(0, 16),
    Part("fading", "flicker", 0, "aged signal", 0.1, "trajectory", "uniform"),
    Part("offset", "pattern", 0, "one", 0.2, "record", "sensor"),
    Part("correlated", "correlated", 0, "noise", 0.3, 1.0, "sensor"),
)
PRIOR = Prior.of([part.sizes[0] for part in PARTS], FINDINGS)
WHITE = np.random.default_rng(0).standard_normal((20, 1, 40))


@dataclass(frozen=True)
class Stated:
    """A fit in which each part has its plausible size, and does nothing unless that is stated."""

    gains: tuple = ()
    """Pairs of a gain in the log evidence, and the kinds of parts of which any one brings it."""
    multiples: tuple = ()
    """Pairs of a kind, and its size over the plausible one."""
    freedom: tuple = ()
    named: tuple = ()
    prior: Prior = PRIOR

    parts, exact, misfit, roughness, grid_precision = PARTS, False, 0.05, 0.0, 0.0
    noise = SimpleNamespace(used=np.ones(WHITE.shape, bool))

    @property
    def loss(self):
        present = {part.kind for part, active in zip(PARTS, self.prior.active) if active}
        return -sum(gain for gain, kinds in self.gains if present & kinds)

    @property
    def logs(self):
        return PRIOR.centres + np.log([dict(self.multiples).get(part.kind, 1) for part in PARTS])

    @property
    def sizes(self):
        return self.prior.sizes(self.logs)

    @property
    def found(self):
        return SimpleNamespace(traces=np.array([dict(self.freedom).get(p.kind, 0) for p in PARTS]))

    def under(self, prior):
        return replace(self, prior=prior)

    def without(self, names):
        return self.under(self.prior.without(names))

    def maximised(self, *_, **__):
        return self


def failures(fit, found, moves=None, surprises=WHITE, fading=0.0):
    """The warning of each check that fails, where no term is on offer."""
    probe = SimpleNamespace(
        course=lambda _: None,
        explanation=lambda _: SimpleNamespace(lamp=lambda _: {"fading": fading}),
        moves=lambda *_: moves or {},
        surprises=lambda _: surprises,
    )
    checks = equation_checks(fit, fit.without(FINDINGS), found, probe, Monitor())
    return {check.name: check.warning for check in checks if check.warning}


def test_a_source_that_lasts_is_no_chance():
    assert [*failures(Stated([(20, {"forcing"})]), ["process"])] == ["steady forcing"]
    assert not failures(Stated([(2, {"forcing"})]), ["process"])
    assert not failures(Stated([(20, {"forcing", "sources"})]), ["process"])


def test_a_part_of_an_implausible_size_fails_unless_it_was_named():
    fit = Stated(multiples=[("patches", 6), ("seasons", 4)])
    assert "differs from place to place by 90%" in failures(fit, ["process"])["plausibility"]
    assert not failures(replace(fit, named=["process"]), ["process"])
    assert not failures(Stated(multiples=[("patches", 2), ("sources", 6)]), ["process"])


def test_a_lamp_is_as_plausible_as_its_correction():
    assert "changes by 60%" in failures(Stated(), ["flicker"], fading=-0.6)["plausibility"]
    assert not failures(Stated(multiples=[("fading", 6)]), ["flicker"], fading=-0.1)


def test_an_answer_that_depends_on_the_noise_fails_unless_a_fixed_fault_explains_that():
    moves = {"D": 0.4, "r": 2.0}
    assert failures(Stated(), ["correlated"], moves)["agreement"].startswith("r depends strongly")
    assert not failures(Stated(), ["correlated"], {"D": 0.4, "r": 0.6})
    assert not failures(Stated(), ["correlated", "pattern"], moves)
    assert not failures(Stated(), ["flicker"], moves)


@pytest.mark.parametrize("axis", [0, 2], ids=["time", "space"])
def test_surprises_that_resemble_their_neighbours_fail(axis):
    alike = ndimage.gaussian_filter1d(WHITE, 2.0, axis)
    assert [*failures(Stated(), [], surprises=alike)] == ["innovations"]
    assert not failures(Stated(), [], surprises=WHITE)
    assert not failures(Stated(), [], surprises=np.ones((3, 1, 2)))  # So few may be chance.


@pytest.mark.parametrize(("better", "kind"), [("pattern", "offset"), ("correlated", "correlated")])
def test_of_a_pattern_and_correlated_noise_that_can_replace_each_other_the_better_stays(
    better, kind
):
    """The pattern is weighed first, and leads by too little to stay on that account."""
    whole = Stated([(50, {"offset", "correlated"}), (2, {kind})])
    found, fit = needed(whole, whole.without(FINDINGS), Monitor())
    assert found == [better]
    assert [name for name, size in fit.sizes.items() if size] == [f"{kind} 0"]


@pytest.mark.parametrize(
    ("freedom", "found", "expected"),
    [
        ({"sources": 30, "births": 0.5, "offset": 30}, ["process"], {"sources", "seasons"}),
        ({"fading": 0.5}, ["flicker"], {"fading"}),
        ({"fading": 0.001}, ["flicker"], set()),  # A term of the equation mimics it.
    ],
)
def test_the_parts_that_are_shown_or_slow_are_no_longer_expected_to_be_absent(
    freedom, found, expected
):
    shapes = granted(Stated(freedom=[*freedom.items()]), found).prior.shapes
    assert {
        part.kind for part, old, new in zip(PARTS, PRIOR.shapes, shapes) if new > old
    } == expected


def doubts(values, reach, stated=()):
    """Of independent coefficients D and r whose typical size is 1, and of which D is positive."""
    weights = Weights.scalars({"D": 1.0, "r": 1.0}, {"D": (0, np.inf)}, 1.0)
    values, reach = np.array(values), np.array(reach)
    return Determinacy(weights, values, np.diag(reach / 2) ** 2, reach).doubts(stated)


def test_a_coefficient_that_could_be_anything_is_named():
    (doubt,) = doubts([0.5, 1.0], [0.01, 10.0])
    assert doubt.startswith("The data do not determine r:")
    assert not doubts([0.5, 0.001], [0.01, 0.1])  # It is only small.
    assert not doubts([0.5, 100.0], [0.01, 10.0])  # It is only large.


def test_a_bound_that_the_user_never_stated_is_explained():
    assert doubts([0.0, 1.0], [0.01, 0.01]) == [
        "The best D made the equation ill-posed, so it was bounded at zero."
    ]
    (doubt,) = doubts([0.0, 1.0], [0.01, 0.01], stated=["D"])
    assert doubt.startswith("D ended on its bound, 0,")
    assert not doubts([0.005, 1.0], [0.01, 0.01])
