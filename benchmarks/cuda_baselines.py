"""Yardsticks for a GPU: what a careful user of numba-cuda would write, a path to a thread.

They work in float32 with fast-math, and write with the path as the last axis, which coalesces.
"""

import math

import numpy as np

from benchmarks.reactions import CHANGES

vars(np).setdefault("row_stack", np.vstack)  # which numba-cuda needs, and NumPy 2.5 has dropped

from numba import cuda, float32 as f, int32  # noqa: E402
from numba.cuda.random import (  # noqa: E402
    create_xoroshiro128p_states,
    xoroshiro128p_type as _STATE,
    xoroshiro128p_uniform_float32 as uniform,
)

THREADS = 64


def launcher(kernel, n_threads, *args):
    """Return a function that runs a kernel, waits for it, and returns its last argument."""

    def launch():
        kernel[-(-n_threads // THREADS), THREADS](*args)
        cuda.synchronize()
        return args[-1]

    return launch


@cuda.jit(device=True, fastmath=True)
def _exponential(rng):
    return -math.log(max(uniform(rng, 0), f(1e-30)))


@cuda.jit(fastmath=True)
def _cells(states, pre, post):
    path = cuda.grid(1)
    if path >= pre.shape[1]:
        return
    rng = cuda.local.array(1, _STATE)
    rng[0] = states[path]
    size = f(1)
    for j in range(pre.shape[0]):
        divides_at = min(size * math.exp(f(0.9) * _exponential(rng) ** size), f(3))
        while True:
            u = f(2) * uniform(rng, 0) - f(1)
            size = divides_at * f(0.5) + f(0.1) * u
            if size > f(0) and uniform(rng, 0) < math.exp(f(-0.5) * u * u):
                break
        pre[j, path], post[j, path] = divides_at, size


def cells(n_paths, n_jumps):
    arrays = (cuda.device_array((n_jumps, n_paths), np.float32) for _ in range(2))
    return launcher(_cells, n_paths, create_xoroshiro128p_states(n_paths, 0), *arrays)


@cuda.jit(fastmath=True)
def _network(states, times, changes, found):
    path = cuda.grid(1)
    if path >= found.shape[2]:
        return
    rng = cuda.local.array(1, _STATE)
    rng[0] = states[path]
    now, row = f(0), 0
    on = bound = mrna = protein = dimer = f(0)
    while row < len(times):
        of_gene = f(1) - on, f(0.5) * on, f(8) * on * (f(1) - bound), f(0.5) * mrna, f(2) * mrna
        pairing = f(0.01) * protein * (protein - f(1)), f(0.5) * dimer
        binding = f(0.02) * dimer * (f(1) - bound)
        a, b, c, d, e = of_gene
        s1, s2, s3, s4 = a + b, a + b + c, a + b + c + d, a + b + c + d + e
        s5 = s4 + f(0.2) * protein
        s6, s7 = s5 + pairing[0], s5 + pairing[0] + pairing[1]
        total = s7 + binding + bound
        now += _exponential(rng) / total
        while row < len(times) and times[row] < now:
            found[row, 0, path], found[row, 1, path], found[row, 2, path] = on, bound, mrna
            found[row, 3, path], found[row, 4, path] = protein, dimer
            row += 1
        level, kind = uniform(rng, 0) * total, 0
        for passed in (a, s1, s2, s3, s4, s5, s6, s7, s7 + binding):
            kind += 1 if passed < level else 0
        on, bound, mrna = on + changes[kind, 0], bound + changes[kind, 1], mrna + changes[kind, 2]
        protein, dimer = protein + changes[kind, 3], dimer + changes[kind, 4]


def network(n_paths, times):
    tables = (cuda.to_device(np.asarray(a, np.float32)) for a in (times, CHANGES))
    found = cuda.device_array((len(times), 5, n_paths), np.float32)
    return launcher(_network, n_paths, create_xoroshiro128p_states(n_paths, 0), *tables, found)


@cuda.jit(device=True, fastmath=True)
def _slopes(v, n_open):
    e = math.exp((v - f(2)) / f(60))
    speed, share = f(0.02) * (e + f(1) / e), f(1) / (f(1) + f(1) / (e * e * e * e))
    calcium = f(4.4) / (f(1) + math.exp(-(v + f(1.2)) / f(9))) * (v - f(120))
    current = f(100) - calcium - f(2) * (v + f(60)) - f(0.2) * n_open * (v + f(84))
    return current / f(20), speed * share * (f(40) - n_open), speed * (f(1) - share) * n_open


@cuda.jit(device=True, fastmath=True)
def _runge_kutta(v, n_open, h):
    a, up_a, down_a = _slopes(v, n_open)
    b, up_b, down_b = _slopes(v + h / f(2) * a, n_open)
    c, up_c, down_c = _slopes(v + h / f(2) * b, n_open)
    d, up_d, down_d = _slopes(v + h * c, n_open)
    hazard = up_a + down_a + f(2) * (up_b + down_b + up_c + down_c) + up_d + down_d
    return v + h / f(6) * (a + f(2) * (b + c) + d), h / f(6) * hazard


@cuda.jit(fastmath=True)
def _morris_lecar(states, horizon, ends):
    path = cuda.grid(1)
    if path >= ends.shape[1]:
        return
    rng = cuda.local.array(1, _STATE)
    rng[0] = states[path]
    v, n_open, now, left = f(-30), f(0), f(0), _exponential(rng)
    while now < horizon:
        h = min(f(0.5), horizon - now)
        following, hazard = _runge_kutta(v, n_open, h)
        jumps = hazard >= left
        for _ in range(2 if jumps else 0):
            slopes = _slopes(following, n_open)
            h -= (hazard - left) / (slopes[1] + slopes[2])
            following, hazard = _runge_kutta(v, n_open, h)
        v, now, left = following, now + h, left - hazard
        if jumps:
            slopes = _slopes(v, n_open)
            n_open += f(1) if uniform(rng, 0) * (slopes[1] + slopes[2]) < slopes[1] else f(-1)
            left = _exponential(rng)
    ends[0, path], ends[1, path] = v, n_open


def morris_lecar(n_paths, horizon):
    states, ends = create_xoroshiro128p_states(n_paths, 0), cuda.device_array((2, n_paths), "f4")
    return launcher(_morris_lecar, n_paths, states, np.float32(horizon), ends)


@cuda.jit(fastmath=True)
def _joint_sum(pre, post, x0, dx, y0, dy, w1, beta, total):
    j = cuda.grid(1)
    if j >= len(pre):
        return
    w = w1 * f(j + 1) ** -beta
    a, b, scale = pre[j] - x0, post[j] - y0, f(1) / w
    x_from, x_to = max(0, int32(math.ceil((a - w) / dx))), int32(math.floor((a + w) / dx)) + 1
    y_from, y_to = max(0, int32(math.ceil((b - w) / dy))), int32(math.floor((b + w) / dy)) + 1
    for i in range(x_from, min(x_to, total.shape[0])):
        u = (a - f(i) * dx) * scale
        height = f(0.5625) * (f(1) - u * u) * scale * scale
        for k in range(y_from, min(y_to, total.shape[1])):
            u = (b - f(k) * dy) * scale
            cuda.atomic.add(total, (i, k), height * (f(1) - u * u))


def joint_density(pre, post, x, y, w1, beta):
    """Return a function that gives N ĥ, by atomic sums, whose order and so rounding varies."""
    data = [cuda.to_device(np.asarray(z)) for z in (pre, post)]
    numbers = np.float32([x[0], x[1] - x[0], y[0], y[1] - y[0], w1, beta])
    zeros = np.zeros((len(x), len(y)), np.float32)
    return lambda: launcher(_joint_sum, len(pre), *data, *numbers, cuda.to_device(zeros))()
