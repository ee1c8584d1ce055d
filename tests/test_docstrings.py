"""What `help` shows of each public name is complete, and its examples run."""

import doctest
import inspect
import re

import pytest

import percnn_jax as pj

NAMES = {name: getattr(pj, name) for name in pj.__all__}
METHODS = {
    f"{name}.{attribute}": method
    for name, public in NAMES.items()
    for owner in (public.__mro__ if public is pj.Result else [public])
    for attribute, method in vars(owner).items()
    if inspect.isfunction(method) and not attribute.startswith("_")
}
PUBLIC = NAMES | METHODS


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {"Result"}))  # Only tasks make a Result.
def test_every_argument_is_described(name):
    public = PUBLIC[name]
    function = public.__init__ if inspect.isclass(public) else public
    described = set(re.findall(r"\w+", re.sub(">>>.*", "", inspect.getdoc(public))))
    assert set(inspect.signature(function).parameters) <= described | {"self", "args", "kwargs"}


@pytest.mark.parametrize(
    "name",
    [n for n, each in PUBLIC.items() if ">>>" in each.__doc__ or (n in NAMES and n.islower())],
)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, parser = PUBLIC[name].__doc__, doctest.DocTestParser()
    assert ">>>" in text
    text = f"{pj.Data.__doc__}\n" * ("`Data`'s example" in text) + text
    example = parser.get_doctest(text, dict(NAMES), name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
