"""Models as applied users write them, each beside a plain Numba simulator in float64.

Benchmarks may speed the Numba code up, never slow it down.
"""

import jax
import jax.numpy as jnp
import numba
import numpy as np

import jaxpdmp as pdmp

GENE_TIMES = np.array([2.0, 5.0, 10.0, 20.0])
LOW, HIGH, MRNA_DECAY, PROTEIN_DECAY, TRANSLATION = 0.05, 2.0, 1.0, 0.2, 0.1


def ring(n_genes):
    """Return the parameters of a chain of activations, whose last gene represses the first."""
    effects = 6 * np.eye(n_genes, k=1)
    effects[-1, 0] = -6
    return {"basal": np.r_[2.0, np.full(n_genes - 1, -2.5)], "effects": effects}


def gene_network(n_genes, **options):
    """Messengers come in bursts, at rates below HIGH that the proteins set. The state is both."""

    def flow(x, t, p):
        mrna, protein = x[:n_genes], x[n_genes:]
        a, b = jnp.exp(-MRNA_DECAY * t), jnp.exp(-PROTEIN_DECAY * t)
        return jnp.concatenate(
            [mrna * a, protein * b + TRANSLATION * mrna * (b - a) / (MRNA_DECAY - PROTEIN_DECAY)]
        )

    def rate(x, p):
        return LOW + (HIGH - LOW) * jax.nn.sigmoid(p["basal"] + x[n_genes:] @ p["effects"])

    bursts = [
        lambda key, x, p, g=g: x.at[g].add(jax.random.exponential(key)) for g in range(n_genes)
    ]
    return pdmp.PDMP(flow=flow, rate=rate, jump=bursts, params=ring(n_genes), **options)


@numba.njit(fastmath=True, parallel=True)
def gene_network_by_thinning(n_paths, times, basal, effects):
    n = len(basal)
    states = np.empty((n_paths, len(times), 2 * n))
    for path in numba.prange(n_paths):
        x, now, row = np.zeros(2 * n), 0.0, 0
        while row < len(times):
            wait = np.random.exponential(1 / (n * HIGH))
            is_seen = now + wait >= times[row]
            wait = times[row] - now if is_seen else wait
            a, b = np.exp(-MRNA_DECAY * wait), np.exp(-PROTEIN_DECAY * wait)
            for g in range(n):
                x[n + g] = x[n + g] * b + TRANSLATION * x[g] * (b - a) / (
                    MRNA_DECAY - PROTEIN_DECAY
                )
                x[g] *= a
            now += wait
            if is_seen:
                states[path, row] = x
                row += 1
                continue
            g = np.random.randint(n)
            drive = basal[g]
            for other in range(n):
                drive += effects[other, g] * x[n + other]
            if np.random.random() * HIGH < LOW + (HIGH - LOW) / (1 + np.exp(-drive)):
                x[g] += np.random.exponential(1.0)
    return states


def morris_lecar(with_spikes=False):
    """A neuron with 40 potassium channels. The state is its voltage and the open channels."""

    def field(x, _):
        calcium = 2.2 * (1 + jnp.tanh((x[0] + 1.2) / 18)) * (x[0] - 120)
        return jnp.stack([(100 - calcium - 2 * (x[0] + 60) - 0.2 * x[1] * (x[0] + 84)) / 20, 0.0])

    def rate(x, _):
        z = (x[0] - 2) / 30
        return (
            0.02
            * jnp.cosh(z / 2)
            * jnp.stack([(1 + jnp.tanh(z)) * (40 - x[1]), (1 - jnp.tanh(z)) * x[1]])
        )

    spikes = [pdmp.Event(lambda key, x, _: x, condition=lambda x, _: -x[0])] if with_spikes else []
    laws = [lambda key, x, _: x.at[1].add(1), lambda key, x, _: x.at[1].add(-1)]
    return pdmp.PDMP(vector_field=field, rate=rate, jump=laws, events=spikes)


@numba.njit(fastmath=True, inline="always")
def _slopes(v, n_open):
    e = np.exp((v - 2) / 60)
    speed, share = 0.02 * (e + 1 / e), 1 / (1 + 1 / e**4)
    calcium = 4.4 / (1 + np.exp(-(v + 1.2) / 9)) * (v - 120)
    current = 100 - calcium - 2 * (v + 60) - 0.2 * n_open * (v + 84)
    return current / 20, speed * share * (40 - n_open), speed * (1 - share) * n_open


@numba.njit(fastmath=True, inline="always")
def _runge_kutta(v, n_open, h):
    a, up_a, down_a = _slopes(v, n_open)
    b, up_b, down_b = _slopes(v + h / 2 * a, n_open)
    c, up_c, down_c = _slopes(v + h / 2 * b, n_open)
    d, up_d, down_d = _slopes(v + h * c, n_open)
    hazard = up_a + down_a + 2 * (up_b + down_b + up_c + down_c) + up_d + down_d
    return v + h / 6 * (a + 2 * b + 2 * c + d), h / 6 * hazard


@numba.njit(fastmath=True, parallel=True)
def morris_lecar_by_fixed_steps(n_paths, horizon, step=0.5):
    """Return each path's last voltage, open channels and spikes, with no control of error."""
    ends = np.empty((n_paths, 3))
    for path in numba.prange(n_paths):
        v, n_open, now, n_spikes, left = -30.0, 0.0, 0.0, 0.0, np.random.exponential(1.0)
        while now < horizon:
            h = min(step, horizon - now)
            following, hazard = _runge_kutta(v, n_open, h)
            jumps = hazard >= left
            for _ in range(2 if jumps else 0):
                _, up, down = _slopes(following, n_open)
                h -= (hazard - left) / (up + down)
                following, hazard = _runge_kutta(v, n_open, h)
            n_spikes += v < 0 <= following
            v, now, left = following, now + h, left - hazard
            if jumps:
                _, up, down = _slopes(v, n_open)
                n_open += 1 if np.random.random() * (up + down) < up else -1
                left = np.random.exponential(1.0)
        ends[path, 0], ends[path, 1], ends[path, 2] = v, n_open, n_spikes
    return ends


BOUND_DURATION = 0.15  # of the Zig-Zag's bound, in both simulators


def zig_zag(dim):
    """Sample exp(−U), U = x·Px/2 + Σ √(1 + x²) (Bierkens et al., 2019). The state is (x, v)."""

    def slopes(state, precision):
        x, v = state[:dim], state[dim:]
        return v * (precision @ x + x / jnp.sqrt(1 + x**2))

    def bound(state, precision):
        rise = BOUND_DURATION * (abs(precision).sum(axis=1) + 1)
        return jnp.maximum(slopes(state, precision) + rise, 0).sum(), BOUND_DURATION

    return pdmp.PDMP(
        flow=lambda state, t, _: state.at[:dim].add(t * state[dim:]),
        rate=lambda state, precision: jnp.maximum(slopes(state, precision), 0),
        rate_bound=bound,
        jump=[lambda key, state, _, i=i: state.at[dim + i].multiply(-1) for i in range(dim)],
        params=0.5 ** abs(np.subtract.outer(np.arange(dim), np.arange(dim))),
    )


@numba.njit(fastmath=True, parallel=True)
def zig_zag_by_thinning(n_paths, times, precision):
    dim, rise = len(precision), BOUND_DURATION * (np.abs(precision).sum(axis=1) + 1)
    states = np.empty((n_paths, len(times), dim))
    for path in numba.prange(n_paths):
        x, v, slopes = np.zeros(dim), np.ones(dim), np.zeros(dim)
        now, row = 0.0, 0
        while row < len(times):
            bound = 0.0
            for i in range(dim):
                bound += max(slopes[i] + rise[i], 0)
            gap, left = np.random.exponential(1.0) / (bound + 1e-300), times[row] - now
            wait = min(gap, BOUND_DURATION, left)
            now += wait
            for i in range(dim):
                x[i] += wait * v[i]
            for i in range(dim):
                gradient = x[i] / np.sqrt(1 + x[i] ** 2)
                for j in range(dim):
                    gradient += precision[i, j] * x[j]
                slopes[i] = v[i] * gradient
            if wait == left:
                states[path, row] = x
                row += 1
            elif wait == gap:
                level = np.random.random() * bound
                for i in range(dim):
                    level -= max(slopes[i], 0)
                    if level < 0:
                        v[i], slopes[i] = -v[i], -slopes[i]
                        break
    return states
