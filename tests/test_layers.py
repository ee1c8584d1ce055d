import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import percnn_jax as pj

LAYERS = [
    "_errors", "_cache", "_numerics", "_networks", "_symbolic", "_data", "_posterior", "_solver",
    "_model", "_inference", "_checks", "_guess", "_search", "_discovery", "_files", "_readers",
    "_training", "_results", "_tasks", "_systems", "_report", "__init__", "_cli", "__main__",
]  # fmt: skip


def test_imports_point_one_way():
    package, upward = Path(pj.__file__).parent, []
    for path in package.rglob("*.py"):
        layer = LAYERS.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    top, _, rest = (prefix + alias.name).partition(".")
                    target = rest.partition(".")[0]
                    target = target if target in LAYERS else "__init__"
                    if (
                        top == "percnn_jax"
                        and rest != "__version__"
                        and LAYERS.index(target) > layer
                    ):
                        upward.append(f"{path.name} imports {rest or top}")
    assert upward == []


def private_imports(source):
    imports = (n for n in ast.walk(ast.parse(source)) if isinstance(n, ast.Import | ast.ImportFrom))
    names = [f"{getattr(n, 'module', '')}.{alias.name}" for n in imports for alias in n.names]
    return [name for name in names if re.search(r"percnn_jax\._(?!_)", name)]


def test_the_scripts_import_only_public_names():
    assert private_imports("from percnn_jax._a import b; import percnn_jax._c, percnn_jax") == [
        "percnn_jax._a.b",
        ".percnn_jax._c",
    ]
    root = Path(__file__).parents[1]
    scripts = [
        path
        for top in ("experiments", "benchmarks", "examples")
        for path in (root / top).rglob("*.py")
    ]
    found = {path.name: private_imports(path.read_text(encoding="utf-8")) for path in scripts}
    assert {name: imports for name, imports in found.items() if imports} == {}


def test_every_public_name_loads_and_is_documented():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in pj.__all__:
        # A dataclass or named tuple with no docstring gets its signature for one.
        assert not getattr(pj, name).__doc__.startswith(f"{name}(")
        assert re.search(rf"`{name}[`(]", page)


def test_the_modules_of_results_import_each_other_one_way():
    """Imports for type checking count too."""
    paths = (Path(pj.__file__).parent / "_results").glob("*.py")
    pattern = r"from percnn_jax\._results(?:\.| import )(\w+)"
    imports = {path.stem: re.findall(pattern, path.read_text(encoding="utf-8")) for path in paths}
    order = list(TopologicalSorter(imports).static_order())  # A cycle raises.
    assert order.index("units") < order.index("storage") < order.index("result")
