"""The package as a whole: its layers, its public names, and what importing it does."""

import ast
import pathlib
import re
import subprocess
import sys

import pytest

import jaxpdmp as pdmp
from jaxpdmp.extras import MissingExtraError, require

PACKAGE = pathlib.Path(pdmp.__file__).parent
ESTIMATION, SIMULATION = {"estimation", "kernels"}, {"simulation", "transitions", "models"}
LAYERS = [
    {"pytree", "checks", "extras", "threads", "__init__"},
    ESTIMATION | SIMULATION,
    {"tuning", "inference", "online", "archive"},
    {"experiments"},
    {"io", "plot", "saving"},
    {"cli", "__main__"},
]


def test_imports_point_down_the_layers():
    height = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for file in PACKAGE.rglob("*.py"):
        own = file.relative_to(PACKAGE).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if (
                isinstance(node, ast.ImportFrom)
                and node.module.startswith("jaxpdmp")
                and own != "__init__"
            ):
                other = f"{node.module}.{node.names[0].name}".split(".")[1]
                assert height.get(other, 0) <= height[own], f"{file} imports {other}"
                assert not ({own, other} & ESTIMATION and {own, other} & SIMULATION), file


def test_every_public_name_exists_is_typed_and_is_in_the_manual():
    manual = (PACKAGE.parent / "docs" / "interface.md").read_text(encoding="utf-8")
    source = (PACKAGE / "__init__.py").read_text(encoding="utf-8").partition("if TYPE_CHECKING:")[2]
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
assert not {"diffrax", "pandas", "matplotlib", "tqdm"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_missing_extra_gives_one_line_with_a_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "diffrax", None)
    with pytest.raises(MissingExtraError, match=r"^[^\n]*python -m pip install diffrax$"):
        require("diffrax", "ode")
