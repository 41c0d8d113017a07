"""The package as a whole: its layers, its public names, and what importing it does."""

import ast
import graphlib
import itertools
import pathlib
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp.base.extras import MissingExtraError, require

PACKAGE = pathlib.Path(pdmp.__file__).parent
# A part imports only from rows below its own, so no two parts can import each other.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"plot", "saving"},
    {"gradients", "diagnostics"},
    {"inference"},
    {"density", "survival", "branching"},
    {"experiments", "online", "io"},
    {"models"},
    {"transitions"},
    {"estimation", "simulation", "tables"},
    {"stats", "native"},
    {"kernels"},
    {"jaxtools"},
    {"base"},
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}


def imported_parts(source):
    """The folders and root modules of the package that some code imports, in whatever way."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for package, *rest in (name.split(".") for name in names):
            if package == "jaxpdmp" and rest != ["__version__"]:
                # The package itself offers every public name, so only the command may use it.
                yield rest[0] if rest and rest[0] in DEPTH else "cli"


def forbidden(part, source):
    return {other for other in imported_parts(source) if DEPTH[other] <= DEPTH[part]} - {part}


def test_imports_point_down_the_layers():
    for file in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        part = file.relative_to(PACKAGE).with_suffix("").parts[0]
        assert not forbidden(part, file.read_text(encoding="utf-8")), file


@pytest.mark.parametrize(
    "source",
    [
        "from jaxpdmp.survival.dwell import fit_dwell",
        "def late():\n    import jaxpdmp.diagnostics.invariant_law",
        "from jaxpdmp import plot",
        "import jaxpdmp",
    ],
)
def test_an_import_from_beside_or_above_would_be_noticed(source):
    assert forbidden("density", source)


def test_every_public_name_exists_is_typed_and_is_in_the_manual():
    manual = (PACKAGE.parent / "docs" / "interface.md").read_text(encoding="utf-8")
    source = (PACKAGE / "__init__.pyi").read_text(encoding="utf-8")
    for name in pdmp.__all__:
        assert f"{name} as {name}" in source
        for word in (name, *getattr(getattr(pdmp, name), "__all__", ())):
            assert re.search(rf"`(\w+\.)?{word}\b", manual), word


def test_the_core_imports_no_extra_and_leaves_jax_alone():
    code = """
import sys, jaxpdmp, jaxpdmp.cli
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
for name in jaxpdmp.__all__:
    getattr(jaxpdmp, name)
assert before.items() <= jax.config.values.items()
assert not {"diffrax", "pandas", "matplotlib", "tqdm", "llvmlite"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_missing_extra_gives_one_line_with_a_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "diffrax", None)
    with pytest.raises(MissingExtraError, match=r"^[^\n]*python -m pip install diffrax$"):
        require("diffrax", "ode")


def test_the_simulators_folders_and_modules_import_in_no_circle():
    def imports(file):
        nodes = ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        for node in (node for node in nodes if isinstance(node, ast.ImportFrom)):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))

    files = [*PACKAGE.glob("simulation/**/*.py"), *PACKAGE.glob("native/*.py")]
    graph = {
        ".".join(f.relative_to(PACKAGE.parent).with_suffix("").parts): {*imports(f)} for f in files
    }
    graphlib.TopologicalSorter(graph).prepare()
    order = ["event_detection", "model", "stepping", "running"]
    for low, high in itertools.combinations(order, 2):
        used = set().union(*(graph[name] for name in graph if f".{low}." in name))
        assert not [name for name in used if f"simulation.{high}" in name]


def test_broadcast_products_are_summed_rightly():
    """Left to itself jaxlib 0.10.2 does not, and derivatives rely on it."""
    assert pdmp.simulate
    rng = np.random.default_rng(0)
    b, c = (rng.normal(size=shape).astype("f4") for shape in ((1, 100, 1000, 2), (2, 1, 1, 2)))
    found = jax.jit(lambda a, b, c: a + (b * c).sum(-1))(1.0, b, c)
    np.testing.assert_allclose(found, 1 + (b * c).sum(-1), atol=1e-5)
