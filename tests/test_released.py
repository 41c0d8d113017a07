"""What each release promised: its signatures, the command's options and keys, and some results.

`released/<commit>.json` is what `python -m tests.test_released` printed with that commit's package.
Its results are never written anew.
"""

import argparse
import contextlib
import dataclasses
import enum
import functools
import inspect
import io
import json
import pathlib
import re
import tempfile
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import Grid, models, transitions
from jaxpdmp.cli import main
from tests.reference import KEY, PAPER, halving

RELEASES = sorted((pathlib.Path(__file__).parent / "released").glob("*.json"))
# Each has its upgrade step in the changelog.
BROKEN_ON_PURPOSE = {"GradientWarning", "monte_carlo", "io.read_series"}
BROKEN_ON_PURPOSE |= {"Fit.bandwidth", "Fit.history", "Fit.losses", "Fit.trend"}
DROPPED_KEYS = "bandwidth", "trend"
# The manual has users make these. The other classes are results, of which it shows the attributes.
MADE_BY_USERS = "Bandwidth|Event|Grid|JumpTimes|(kernels.)?Kernel|Law|PDMP|Solver|transitions.*"


def public(names):
    return [name for name in names if not name.startswith("_")]


def parameters(function):
    """A [name, kind, default] for each parameter; a default that is no plain value is its type."""

    def default(value):
        plain = value is None or isinstance(value, int | float | str | tuple | pdmp.Kernel)
        return "required" if value is inspect.Parameter.empty else repr(value if plain else ...)

    found = inspect.signature(function).parameters
    return [[name, found[name].kind.name, default(found[name].default)] for name in public(found)]


def describe(name, thing):
    """Yield each dotted name with its parameters, its value or base classes, or None."""
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from describe(f"{name}.{member}", getattr(thing, member))
    elif not inspect.isclass(thing):
        yield name, parameters(thing)
    elif issubclass(thing, enum.Enum):
        yield from ((f"{name}.{code.name}", code.value) for code in thing)
        yield f"{name}.message", None
    elif issubclass(thing, BaseException):
        yield name, thing.__mro__[1].__name__
    else:
        yield name, parameters(thing) if re.fullmatch(MADE_BY_USERS, name) else None
        fields = getattr(thing, "_fields", None) or [f.name for f in dataclasses.fields(thing)]
        for member in public({*fields, *dir(thing)} - set(dir(tuple) * issubclass(thing, tuple))):
            value = getattr(thing, member, None)
            yield f"{name}.{member}", parameters(value) if inspect.isfunction(value) else None


def signatures():
    return {k: v for name in pdmp.__all__ for k, v in describe(name, getattr(pdmp, name))}


def options():
    """Each command's flags, with how many values they take, their default and their choices."""
    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse,
        contextlib.suppress(TypeError),
    ):
        parse.side_effect = TypeError
        main([])
    top = parse.call_args.args[0]
    (commands,) = top._subparsers._group_actions
    return {
        f"{command} {flag}": [action.nargs, action.default, sorted(action.choices or ())]
        for command, parser in {"jaxpdmp": top, **commands.choices}.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


@functools.cache
def outputs():
    """The keys of the JSON, and the files of --out with the columns of the tables among them."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main(["simulate", "-n", "2070", "--out", "path.csv"])
        line = "fit path.csv --pre pre --post post --start start --dwell dwell --out . --json"
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            main(line.split())
        summary, files = json.loads(printed.getvalue()), list(pathlib.Path().iterdir())
        headers = {f: f.read_text().partition("\n")[0] for f in files if f.suffix == ".csv"}
    groups = "trusted", "dwell", "slope"
    nested = [f"{key}.{k}" for key in groups for k in summary[key]]
    columns = [f"{f} {i} {c}" for f, row in headers.items() for i, c in enumerate(row.split(","))]
    return sorted([*summary, *nested, *map(str, files), *columns])


def path_of(model, x0, **options):
    path = pdmp.simulate(KEY, model, x0, 1030, **options)
    rows = np.array([0, 1, 2, 3, 1029] if not options else [0, 1, 2])
    return [path.dwell[rows], path.post[rows], path.forced[rows], path.end]


def own_model(**motion):
    laws = [transitions.RandomFraction(0.3, 0.7), lambda key, x, _: jax.random.uniform(key)]
    parts = {"rate": lambda x, _: x**2, "boundary": lambda x, _: 1.2 - x}
    return pdmp.PDMP(jump=transitions.Mixture(laws, [2, 1]), **parts, **motion)


def long_path():
    path = pdmp.simulate(KEY, CELL, 1.0, 100_000)
    return [path.post[::9999], path.end_time]


def continued_path():
    path = pdmp.simulate(KEY, CELL, 1.0, 1030, horizon=9.0)
    more = pdmp.simulate(jax.random.key(1), CELL, path, 1030, horizon=15.0)
    return [more.dwell[:3], pdmp.state_at(CELL, more, [9.0, 12.0, 15.0])]


def ruined_path():
    path = pdmp.simulate(KEY, models.insurer_surplus(premium=0.5), 3.0, 1030)
    return [path.mask.sum(), path.stopped, path.end, path.end_time]


def mean_level(rate):
    gene = models.bursty_gene(rate)
    return pdmp.expectation(KEY, gene, 0.0, lambda path: path.end, 30, 200, 2.0).mean


def dosed():
    doses = pdmp.Event(lambda key, x, _: x + jax.random.uniform(key), every=0.7, first=0.2)
    spills = pdmp.Event(lambda key, x, _: x + 0.1, condition=lambda x, _: x - 0.5)
    return dataclasses.replace(models.bursty_gene(1.0), events=[doses, spills])


def gene_path():
    return pdmp.simulate(KEY, models.bursty_gene(), 1.0, 1030)


CELL, DATA, X, Y = models.cell_growth(), halving(500), Grid(1.0, 2.0, 2), Grid(0.5, 1.0, 2)
WIDE = PAPER.scaled(4)
RESULTS = {
    "cell": lambda: path_of(CELL, 1.0),
    "cell in float32": lambda: path_of(CELL, np.float32(1)),
    "cell to a horizon": lambda: path_of(CELL, 1.0, horizon=9.0),
    "tcp": lambda: path_of(models.tcp_window(), 1.0),
    "bursty gene": lambda: path_of(models.bursty_gene(), 1.0),
    "two-state gene": lambda: path_of(models.two_state_gene(), np.zeros(2)),
    "neuron": lambda: path_of(models.leaky_neuron(), 0.0),
    "spiral": lambda: path_of(models.spiral(), np.zeros(2)),
    "searched flow": lambda: path_of(own_model(flow=lambda x, t, _: x + jnp.log1p(t)), 0.5),
    "searched ode": lambda: path_of(own_model(vector_field=lambda x, _: 2 - x), 0.5),
    "estimate": lambda: [pdmp.estimate(*DATA, X, Y, WIDE).q],
    "interval": lambda: [pdmp.confidence_interval(*DATA, X, Y, WIDE).upper],
    "loss": lambda: [pdmp.surrogate_loss(WIDE, *DATA)],
    "study": lambda: [pdmp.monte_carlo(KEY, CELL, 1.0, X, Y, [WIDE], [300], 2).q],
    "long path": long_path,
    "continued path": continued_path,
    "ruined path": ruined_path,
    "gene network": lambda: path_of(models.gene_network(), np.zeros(3)),
    "events": lambda: path_of(dosed(), 1.0, horizon=30.0),
    "snapshots": lambda: [pdmp.snapshots(KEY, dosed(), 1.0, [0.2, 3.0, 40.0]).states],
    "exact laws": lambda: [pdmp.exact_laws(CELL, 0.0, 3.0, size=128).p(X)],
    "likelihood": lambda: [pdmp.log_likelihood(models.bursty_gene(2.0), gene_path())],
    "calibration": lambda: [
        pdmp.calibrate(models.bursty_gene(2.0), gene_path(), "rate").params["rate"]
    ],
    "expectation": lambda: jax.value_and_grad(mean_level)(3.0),
}


@functools.cache
def result(name):
    with jax.enable_x64(True):
        return np.concatenate([np.ravel(part) for part in RESULTS[name]()], dtype=float).tolist()


@pytest.fixture(params=RELEASES, ids=lambda file: file.stem)
def release(request):
    return json.loads(request.param.read_text())


def is_compatible(old, new):
    """Old parameters keep their order, kind and default. New ones are optional, and come after."""
    if not isinstance(old, list):
        return old == new

    def by_position(listed):
        return [p for p in listed if p[1] != "KEYWORD_ONLY"]

    # What was required may have become optional.
    new = [[*p[:2], "required"] if [*p[:2], "required"] in old else p for p in new]
    added = [p for p in new if p not in old]
    return (
        [p for p in new if p in old] == old
        and by_position(new)[: len(by_position(old))] == by_position(old)
        and all(default != "required" for _, _, default in added)
    )


def test_every_name_keeps_its_parameters(release):
    now = signatures()
    broken = [
        name
        for name, old in release["signatures"].items()
        if name not in now or not is_compatible(old, now[name])
    ]
    assert set(broken) <= BROKEN_ON_PURPOSE
    changelog = (pathlib.Path(__file__).parents[1] / "CHANGELOG.md").read_text()
    assert all(f"`{name}`" in changelog for name in broken)


def test_a_changed_signature_would_be_noticed():
    old = parameters(lambda a, b=1, *, c=2: None)
    assert is_compatible(old, parameters(lambda a, b=1, d=0, *, c=2, e=3: None))
    for changed in (
        lambda a, d=0, b=1, *, c=2: None,
        lambda a, b=2, *, c=2: None,
        lambda a, *, b=1, c=2: None,
        lambda a, b=1, *, c=2, e: None,
        lambda x, b=1, *, c=2: None,
    ):
        assert not is_compatible(old, parameters(changed))


def test_the_command_keeps_its_options(release):
    now = options()
    for flag, (count, default, choices) in release["options"].items():
        assert now[flag][:2] == [count, default], flag
        assert set(choices) <= set(now[flag][2]), flag


@pytest.mark.slow_but_in_ci
def test_the_command_keeps_its_keys_files_and_columns(release):
    assert all(key.startswith(DROPPED_KEYS) for key in set(release["outputs"]) - set(outputs()))


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.slow_but_in_ci
def test_a_key_gives_the_result_that_it_gave(name):
    records = [json.loads(file.read_text())["results"] for file in RELEASES]
    recorded = [results[name] for results in records if name in results]
    assert recorded
    tolerance = 1e-4 if "float32" in name else 1e-6  # a hundred times the solver's, in float64
    for expected in recorded:
        np.testing.assert_allclose(result(name), expected, tolerance, tolerance)


if __name__ == "__main__":
    results = {name: result(name) for name in RESULTS}
    held = {"signatures": signatures(), "options": options(), "outputs": outputs()}
    text = json.dumps(held | {"results": results}, indent=1, sort_keys=True)
    print(re.sub(r"\n {3,}|\n {2}(?=\])", "", text))
