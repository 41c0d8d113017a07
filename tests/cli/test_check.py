"""`jaxpdmp check` passes on a sound install, and each of its checks can fail."""

import dataclasses
import importlib.metadata
import types

import pytest

import jaxpdmp as pdmp
from jaxpdmp.cli import check, main
from jaxpdmp.native import elementwise, machine_code
from jaxpdmp.native.graph import UnsupportedError


@pytest.mark.slow_but_in_ci
def test_a_sound_install_passes(capsys):
    assert main(["check"]) == 0
    table = capsys.readouterr().out
    assert (table.count("| ok "), table.count("jumps a second")) == (12, 8)


def verdicts(rows):
    return {row.name.partition(":")[0] + " " + row.verdict for row in rows}


def cell_rows(monkeypatch, **parameters):
    """The model differs a little each time, so that its kernel is compiled anew."""
    model = dataclasses.replace(pdmp.models.cell_growth(**parameters), stop=lambda *_: 1 < 0)
    monkeypatch.setattr(check, "_models", lambda: {"cell": (model, 1.0)})
    return list(check._simulator("cell", "float32", check._exact_chances()))


@pytest.mark.slow_but_in_ci
def test_wrong_laws_a_wrong_kernel_and_no_kernel_are_told_apart(monkeypatch):
    assert verdicts(cell_rows(monkeypatch, growth=1.0)) >= {"exact laws WRONG", "back ends ok"}
    exp = elementwise.FUNCTIONS["exponential"]
    monkeypatch.setitem(elementwise.FUNCTIONS, "exponential", lambda x: exp(x) * 1.002)
    monkeypatch.setattr(check, "_N_JUMPS", 63)
    assert "back ends WRONG" in verdicts(cell_rows(monkeypatch))

    def refuse(*_):
        raise UnsupportedError("this platform")

    monkeypatch.setattr(machine_code, "compile_ir", refuse)
    monkeypatch.setattr(check, "_N_JUMPS", 62)
    assert verdicts(cell_rows(monkeypatch)) == {
        "cell, float32, native absent",
        "speed ",
        "exact laws ok",
    }


def test_sloppy_sums_fail(monkeypatch):
    def sloppy(*args, estimate=pdmp.estimate, **options):
        return types.SimpleNamespace(h=estimate(*args, **options).h * 1.0005)

    monkeypatch.setattr(pdmp, "estimate", sloppy)
    assert verdicts(check._sums("float32")) == {"sums WRONG"}


def test_a_plugin_that_is_not_jaxlibs_fails_the_command(monkeypatch, capsys):
    def distributions(name):
        return [types.SimpleNamespace(name=name, version="0.10.2" if "13" in name else "0.10.1")]

    monkeypatch.setattr(importlib.metadata, "distributions", distributions)
    monkeypatch.setattr(check, "_rows", check._install)
    assert main(["check"]) == 1
    assert "failed: jax-cuda13-plugin." in capsys.readouterr().err
