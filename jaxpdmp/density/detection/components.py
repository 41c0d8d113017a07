"""Find the mixture's components: which columns are discrete, and which rules go together."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpdmp.density.detection.affine_rules import MAX_RULES, find_rules, fixed, shifted
from jaxpdmp.density.detection.options import Discrete, Names
from jaxpdmp.density.structure import FREE, AffineRules, Structure
from jaxpdmp.jaxtools.chunks import subsample_rows
from jaxpdmp.stats import ties

MAX_COMPONENTS = 64  # each has a regression of its own, and is evaluated in every query
# Up to which a column is categorical, however rare some levels are (heuristic).
_MAX_PLAIN_LEVELS = 4
_MIN_ROWS_A_LEVEL = 100  # from which more levels are categories too (heuristic)
# Nats a row by which changes must be simpler than levels, to describe a column (heuristic).
_MIN_ENTROPY_GAIN = 0.1


def find_structure(
    pre: np.ndarray, post: np.ndarray, kind: np.ndarray | None, discrete: Discrete, names: Names
) -> Structure:
    """Return the structure of some pairs."""
    labels = np.zeros(len(pre), np.int32) if kind is None else kind
    rows = subsample_rows(np.ones(len(pre), bool))
    is_given_discrete = [
        ties.looks_discrete(x) if said is None else said
        for x, said in zip(pre[rows].T, discrete.pre, strict=True)
    ]
    is_discrete = [
        _looks_discrete(pre[rows], y) if said is None else said
        for y, said in zip(post[rows].T, discrete.post, strict=True)
    ]
    x_steps = np.array([ties.lattice_step(x) for x in pre[rows].T]) * ~np.array(is_given_discrete)

    covers = [
        _covering_rules(pre, y) if flag else None
        for y, flag in zip(post.T, is_discrete, strict=True)
    ]
    steps = np.array(
        [ties.lattice_step(y) * flag for y, flag in zip(post.T, is_discrete, strict=True)]
    )
    rules = [
        cover or _rules_of(pre, y, labels, x_steps) for cover, y in zip(covers, post.T, strict=True)
    ]
    while len(components := _components(pre, post, labels, rules)) > MAX_COMPONENTS:
        # Counts with many outcomes can be smoothed instead.
        sizes = [len(cover or ()) * (step > 0) for cover, step in zip(covers, steps, strict=True)]
        if max(sizes) <= _MAX_PLAIN_LEVELS:
            raise ValueError(
                f"the jumps are of {len(components)} sorts, counting every combination of kinds, "
                f"modes and exact rules, and at most {MAX_COMPONENTS} can be learned; fit fewer "
                "columns"
            )
        j = int(np.argmax(sizes))
        covers[j], rules[j] = None, _rules_of(pre, post[:, j], labels, x_steps)
    for j, cover in enumerate(covers):
        if is_discrete[j] and not cover and not steps[j]:
            raise ValueError(
                f"{names.post[j]} is to be discrete, but its {len(np.unique(post[:, j])):,} values "
                f"are not evenly spaced, and more than {ties.MAX_LEVELS}; round them first"
            )

    modes: list[Any] = [
        _levels(x, bool(said)) if flag else []
        for x, flag, said in zip(pre.T, is_given_discrete, discrete.pre, strict=True)
    ]
    ranges = np.stack([post.min(axis=0), post.max(axis=0)])
    lattices: list[Any] = [_lattice(y, step) for y, step in zip(post.T, steps, strict=True)]
    return Structure(
        _stacked(rules, pre.shape[1], pre.dtype),
        *np.array(lattices, pre.dtype).T,
        ranges=ranges,  # type: ignore[arg-type,misc]
        levels=_padded(modes, pre.dtype),  # type: ignore[misc]
        components=components,
        is_discrete=tuple(map(bool, is_discrete)),
        is_mode=tuple(len(values) > 1 for values in modes),
        has_kinds=kind is not None,
    )


def with_modes(structure: Structure, pre: np.ndarray, columns: list[int]) -> Structure:
    """Make modes of these columns of `pre` too."""
    is_mode = tuple(flag or i in columns for i, flag in enumerate(structure.is_mode))
    modes: list[Any] = [
        ties.distinct(x)[0] if flag else [] for x, flag in zip(pre.T, is_mode, strict=True)
    ]
    return dataclasses.replace(structure, levels=_padded(modes, pre.dtype), is_mode=is_mode)


def _padded(modes: list[Any], dtype: np.dtype) -> Any:
    levels = np.full((len(modes), max(1, *map(len, modes))), np.inf, dtype)
    for row, values in zip(levels, modes, strict=True):
        row[: len(values)] = values
    return levels


def _looks_discrete(pre: np.ndarray, y: np.ndarray) -> bool:
    """A large count looks like pixels, but for changing by one or two at a time."""
    if ties.looks_discrete(y):
        return True
    wholes = (x for x in pre.T if ties.is_whole(x))
    most = min(_MAX_PLAIN_LEVELS + 1, len(np.unique(y)) - 1)
    return ties.is_whole(y) and any(len(np.unique(y - x)) <= most for x in wholes)


def _levels(x: np.ndarray, is_declared: bool) -> Any:
    """Return the levels of a discrete column if they are labels, and none if it is a count."""
    levels, counts = ties.distinct(x)
    n_rows = counts.min() if ties.lattice_step(x) else counts.mean()
    is_filled = is_declared or n_rows >= _MIN_ROWS_A_LEVEL
    is_label = len(levels) <= _MAX_PLAIN_LEVELS or (len(levels) <= ties.MAX_LEVELS and is_filled)
    return levels if is_label else []


def _lattice(y: np.ndarray, step: float) -> tuple[float, float]:
    """Return a lattice's step, measured across all the values, and one of its points."""
    if not step:
        return 0, 0
    span = float(y.max()) - float(y.min())
    return span / round(span / step), float(y.min())


def _rules_of(
    pre: np.ndarray, y: np.ndarray, kind: np.ndarray, x_steps: np.ndarray
) -> list[AffineRules]:
    """Look for rules in each kind apart, so that the rule of a rare one is not missed."""
    rules: list[AffineRules] = []
    for own in np.unique(kind):
        is_left = (kind == own) & (_outcomes(pre, y, rules) == FREE)
        rows = np.flatnonzero(is_left)[subsample_rows(np.ones(is_left.sum(), bool))]
        rules += find_rules(pre[rows], y[rows], x_steps)
    return rules


def _outcomes(pre: np.ndarray, y: np.ndarray, rules: list[AffineRules]) -> np.ndarray:
    outcomes = np.full(len(y), FREE, np.int32)
    for number, rule in reversed(list(enumerate(rules))):
        outcomes[AffineRules(*(np.asarray(a, y.dtype) for a in rule)).hold(pre, y)] = number
    return outcomes


def _covering_rules(pre: np.ndarray, y: np.ndarray) -> list[AffineRules] | None:
    """Return few rules that give every value of a discrete column: its levels, or its changes."""
    n_given = pre.shape[1]
    precision = ties.rounding(y)
    levels = ties.distinct(y)[0]
    by_level = [fixed(level, n_given, precision) for level in levels]
    if len(levels) <= _MAX_PLAIN_LEVELS:
        return by_level

    def commonest(
        x: np.ndarray, values: np.ndarray, with_levels: bool
    ) -> Iterator[tuple[int, AffineRules]]:
        for i, column in enumerate([None] * with_levels + list(x.T), -with_levels):
            found, counts = ties.distinct(
                values if column is None else values - column, 1e-6 * np.ptp(y)
            )
            value = found[counts.argmax()]
            yield (
                counts.max(),
                fixed(value, n_given, precision)
                if i < 0
                else shifted(i, value, n_given, precision),
            )

    def greedy(with_levels: bool) -> list[AffineRules]:
        rules: list[AffineRules] = []
        is_left = np.ones(len(y), bool)
        while is_left.any() and len(rules) <= MAX_RULES:
            rules.append(
                max(commonest(pre[is_left], y[is_left], with_levels), key=lambda a: a[0])[1]
            )
            is_left &= _outcomes(pre, y, rules[-1:]) == FREE
        return rules

    def entropy(rules: list[AffineRules]) -> float:
        shares = np.unique(_outcomes(pre, y, rules), return_counts=True)[1] / len(y)
        return -np.sum(shares * np.log(shares)) + _MIN_ENTROPY_GAIN * (rules is not by_level)

    covers = [rules for rules in (by_level, greedy(False), greedy(True)) if len(rules) <= MAX_RULES]
    return min(covers, key=entropy, default=None)


def _components(
    pre: np.ndarray, post: np.ndarray, kind: np.ndarray, rules: list[list[AffineRules]]
) -> tuple[tuple[int, ...], ...]:
    """Return the combinations of a kind and of each column's rule, the commonest first."""
    columns = [kind, *(_outcomes(pre, y, own) for y, own in zip(post.T, rules, strict=True))]
    code = np.zeros(len(pre), np.int64)
    for column in columns:
        if spread := int(np.ptp(column)):
            code = np.unique(code * (spread + 1) + column - column.min(), return_inverse=True)[1]
    counts = np.bincount(code)
    first = [np.argmax(code == number) for number in np.argsort(-counts, kind="stable")]
    return tuple(tuple(int(column[row]) for column in columns) for row in first)


def _stacked(rules: list[list[AffineRules]], n_given: int, dtype: np.dtype) -> AffineRules:
    unused, most = fixed(np.inf, n_given, 0), max(1, *map(len, rules))
    filled = [own + [unused] * (most - len(own)) for own in rules]
    return AffineRules(
        *(np.array([[rule[i] for rule in own] for own in filled], dtype) for i in range(4))
    )
