"""When a model next changes its formula at a known time, so that a step can end there.

A clock is an axis of constant speed. Its switches are the levels, in the program of a function,
that are linear in time: a comparison with a number, a remainder, the knots of a table, and the
vertex of a square, about which a smooth pulse is usually written.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxpdmp.jaxtools.jaxprs import (
    CALLS,
    Program,
    as_program,
    evaluate,
    interpret,
    scan_by,
    scan_counts,
    subprograms,
)
from jaxpdmp.jaxtools.smoothness import Smoothness, is_assumed_continuous, is_real, smoothness
from jaxpdmp.simulation.event_detection import switches
from jaxpdmp.simulation.event_detection.problem import (
    Dynamics,
    EventProblem,
    lazy_cond,
    ulp,
    velocity,
)

# These are linear in their operands between switches. A product is so if one factor rests.
_LINEAR = frozenset(
    """
    abs add broadcast_in_dim broadcast_to clamp concatenate convert_element_type copy div
    dynamic_slice dynamic_update_slice gather max min mul neg pad reduce_max reduce_min reduce_sum
    rem reshape rev scatter scatter-add select_n slice split squeeze stack sub transpose unstack
    """.split()  # noqa: SIM905
)
_PERIODIC = frozenset({"ceil", "convert_element_type", "floor", "rem", "round"})
_TRIAL_SHARE = 1 / 16  # of a typical wait, over which a clock must keep its speed (heuristic)


class _Value(NamedTuple):
    """An array; and, stacked, its speed and its move as each clock moves by a rounding.

    Those are NaN where it is not linear in time, and None if it is constant between switches. It
    `may_run` unless its program shows that each entry is either constant or not linear.
    """

    array: Any
    moves: Array | None = None
    may_run: bool = False


def next_stop(problem: EventProblem, time: Array, x: Array, needed: Array) -> Array | None:
    """Return the time at which a step from x must end, if that is `needed`; None if none ever must.

    One step ends just short of a switch, and the next just past it.
    """
    time, x = lax.stop_gradient((time, x))
    gaps = [gap_to_switch(problem.dynamics, problem.survey.typical_wait, time, x, needed)]
    if problem.solver.breakpoints is not None:
        gaps.append(_gap_to_breakpoint(problem, time))
    found = [gap for gap in gaps if gap is not None]
    return lax.stop_gradient(time + functools.reduce(jnp.minimum, found)) if found else None


def gap_to_switch(
    dynamics: Dynamics, typical_wait: Array, time: Array, x: Array, needed: Array
) -> Array | None:
    """Return the time from x to the next stop for a clock's switch; None if the model has none."""
    functions = [part for part in dynamics[1:] if part is not None]
    program = as_program(jax.make_jaxpr(lambda y: [function(y) for function in functions])(x))

    def by_switches(speed: Array, is_clock: Array) -> list[Array]:
        rounding = jnp.where(is_clock, ulp(x) * jnp.sign(speed), 0)
        moves = jnp.where((is_clock | (speed == 0))[None], jnp.stack([speed, rounding]), jnp.nan)
        reader = _Reader(time)
        reader.run(program, [_Value(x + rounding, moves, True)])
        return reader.gaps

    if not jax.eval_shape(by_switches, x, x > 0):
        return None
    speed = velocity(dynamics, x)
    later = x + speed * (_TRIAL_SHARE * jnp.where(typical_wait < jnp.inf, typical_wait, 1))
    is_clock = (speed != 0) & (velocity(dynamics, later) == speed)

    def soonest() -> Array:
        return functools.reduce(jnp.minimum, by_switches(speed, is_clock))

    return lazy_cond(needed & is_clock.any(), soonest, jnp.full_like(time, jnp.inf))


def _gap_to_breakpoint(problem: EventProblem, time: Array) -> Array:
    if problem.start_time is None:
        raise ValueError(
            "Solver(breakpoints=) are times of a path, and these data do not say when each wait "
            "began; give a Path or JumpTimes, or use Solver(max_step=)"
        )
    now = problem.start_time + time
    times = jnp.append(jnp.asarray(problem.solver.breakpoints, time.dtype), jnp.inf)
    following = times[jnp.searchsorted(times, now + ulp(now), side="right")]
    return _short_or_past(following - now, ulp(now) + ulp(time))


def _short_or_past(gap: Array, blur: Array) -> Array:
    """Return the least time to a stop, given those to switches and how far rounding blurs them."""
    margin = 2 * blur + 4 * ulp(gap)
    found = jnp.where(gap > 2 * margin, gap - margin, gap + margin)
    return jnp.min(found, where=(gap > 0) & (gap < jnp.inf), initial=jnp.inf)


class _Reader:
    """Evaluates a program with its speeds, and gathers the times to its stops."""

    def __init__(self, time: Array) -> None:
        self.time, self.gaps = time, list[Array]()

    def run(self, program: Program, operands: Sequence[_Value]) -> list[_Value]:
        return interpret(program, operands, self._rule, _Value)

    def _rule(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name, arrays = equation.primitive.name, [value.array for value in operands]
        if all(value.moves is None for value in operands):
            return list(map(_Value, evaluate(equation, arrays)))
        if name in CALLS and equation.params.get("name") != "searchsorted":
            return self.run(subprograms(equation)[0], operands)
        may_run = any(value.may_run for value in operands)
        if may_run and not is_assumed_continuous(equation):
            self._note(equation, operands)
        if may_run and name in _LINEAR and all(map(is_real, equation.outvars)):
            return _linear(equation, operands)
        return [_other(result, operands) for result in evaluate(equation, arrays)]

    def _note(self, equation: JaxprEqn, operands: list[_Value]) -> None:
        name, power = equation.primitive.name, equation.params.get("y", 1)
        is_square = name == "square" or (name == "integer_pow" and power % 2 == 0)
        if is_square or name == "pow" or (name == "mul" and len(set(map(id, operands))) == 1):
            if operands[0].may_run:
                self._add(operands[0].array, operands[0].moves)
        elif name == "cond":
            for branch in subprograms(equation):
                self.run(branch, operands[1:])
        elif name == "scan":
            self._note_scan(equation, operands)
        elif name in CALLS:
            self._note_table(*operands[:2])
        elif not subprograms(equation) and smoothness(equation) is not Smoothness.SMOOTH:

            def levels(*arrays: Array) -> list[Array]:
                return [level for level, _ in switches.levels(equation, list(arrays)) or []]

            for level, moves in zip(*_with_moves(levels, operands), strict=True):
                self._add(level, moves, name in _PERIODIC)

    def _add(self, level: Array, moves: Any, is_periodic: bool = False) -> None:
        level, (speed, rounding) = level.astype(self.time.dtype), moves.astype(self.time.dtype)
        gap = -level / speed
        if is_periodic:
            gap = jnp.where(gap > 0, gap, gap + 1 / abs(speed))
        self.gaps.append(_short_or_past(gap, abs(rounding / speed) + ulp(self.time)))

    def _note_table(self, knots: _Value, at: _Value) -> None:
        if at.may_run and knots.array.size:
            table = jnp.asarray(knots.array)
            for place in (
                jnp.searchsorted(table, at.array) - 1,
                jnp.searchsorted(table, at.array, "right"),
            ):
                self._add(at.array - table[jnp.clip(place, 0, len(table) - 1)], at.moves)

    def _note_scan(self, equation: JaxprEqn, operands: list[_Value]) -> None:
        """Read each turn. What a loop carries is taken not to be linear."""
        n_consts, n_whole = scan_counts(equation)

        def turn(body: Program, own: list[Any]) -> tuple[list[Array], list[Array]]:
            inner, carry = _Reader(self.time), map(_Value, own[n_consts:n_whole])
            rows = [_Value(array, moves, moves is not None) for array, moves in own[n_whole:]]
            return [v.array for v in inner.run(body, [*own[:n_consts], *carry, *rows])], inner.gaps

        given = operands[:n_consts] + [value.array for value in operands[n_consts:n_whole]]
        for array, moves, _ in operands[n_whole:]:
            given.append((array, None if moves is None else jnp.swapaxes(moves, 0, 1)))
        self.gaps += [gaps.min(initial=jnp.inf) for gaps in scan_by(equation, given, turn)[1]]


def _with_moves(function: Callable[..., Any], operands: list[_Value]) -> tuple[Any, Any]:
    """Return a function's results, and their moves."""
    arrays = [jnp.asarray(value.array) for value in operands]
    moves = {i: value.moves for i, value in enumerate(operands) if value.moves is not None}

    def of_moving(new: dict[int, Array]) -> Any:
        return function(*(dict(enumerate(arrays)) | new).values())

    def along(tangents: dict[int, Any]) -> Any:
        return jax.jvp(of_moving, ({i: arrays[i] for i in moves},), (tangents,))

    return jax.vmap(along, out_axes=(None, 0))(moves)


def _is_moving(value: _Value) -> Array:
    return jnp.zeros((), bool) if value.moves is None else value.moves[0] != 0


def _linear(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    name = equation.primitive.name
    results, moves = _with_moves(lambda *arrays: evaluate(equation, arrays), operands)
    if name in ("mul", "div", "rem"):
        is_curved = _is_moving(operands[1]) & (name != "mul" or _is_moving(operands[0]))
        moves = [jax.vmap(lambda own: jnp.where(is_curved, jnp.nan, own))(moves[0])]
    return [_Value(*pair, True) for pair in zip(results, moves, strict=True)]


def _other(result: Array, operands: list[_Value]) -> _Value:
    """Return the result of an operation that is not linear, which rests if its operands do."""
    if not jnp.issubdtype(result.dtype, jnp.floating):
        return _Value(result)
    flags = [_is_moving(value) for value in operands]
    is_moving = sum(flag if flag.shape == result.shape else flag.any() for flag in flags) > 0
    moves = jnp.where(is_moving, jnp.nan, jnp.zeros_like(result))
    return _Value(result, jnp.stack([moves, moves]))
