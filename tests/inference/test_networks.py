"""Neural networks as rates and fields, beside quadratures written out by hand."""

import dataclasses
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxpdmp as pdmp

KEY = jax.random.key(0)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(64)
NODES, WEIGHTS = (NODES + 1) / 2, WEIGHTS / 2


def fresh(sizes, seed=0):
    rng = np.random.default_rng(seed)
    pairs = itertools.pairwise(sizes)
    return [(jnp.array(rng.normal(size=s) / s[0] ** 0.5, float), jnp.zeros(s[1])) for s in pairs]


def network(layers, x):
    hidden = jnp.atleast_1d(x)
    for weights, bias in layers[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    return (hidden @ layers[-1][0] + layers[-1][1])[0]


def rate(x, p):
    return jax.nn.softplus(network(p["rate"], x))


def field(x, p):
    return network(p["field"], x) / 2 - x


def decay(x, t, p):
    return x * jnp.exp(-t)


def by_quadrature(p, start, dwell):
    rates = jax.vmap(lambda t: rate(decay(start, t, p), p))(dwell * NODES)
    return decay(start, dwell, p), dwell * WEIGHTS @ rates


def by_runge_kutta(p, start, dwell, n_steps=64):
    def speed(z):
        return dwell / n_steps * jnp.stack([field(z[0], p), rate(z[0], p)])

    def step(z, _):
        a = speed(z)
        b = speed(z + a / 2)
        c = speed(z + b / 2)
        return z + (a + 2 * b + 2 * c + speed(z + c)) / 6, None

    return tuple(jax.lax.scan(step, jnp.stack([start, 0]), length=n_steps)[0])


WAYS = {
    "flow": ({"flow": decay}, by_quadrature),
    "field": ({"vector_field": field}, by_runge_kutta),
}


@pytest.fixture(scope="module")
def path():
    return pdmp.simulate(KEY, pdmp.models.bursty_gene(0.5), 1.0, 600, horizon=600.0)


def scores(way, path):
    dynamics, by_hand = WAYS[way]
    start = jnp.append(path.start[path.mask], path.post[path.mask][-1])
    dwell = jnp.append(path.dwell[path.mask], 600 - path.times[path.mask][-1])

    def ours(p):
        model = pdmp.PDMP(**dynamics, rate=rate, jump=lambda key, x, p: x, params=p)
        return pdmp.log_likelihood(model, path, waits_only=True)

    def right(p):
        ends, areas = jax.vmap(by_hand, (None, 0, 0))(p, start, dwell)
        return jnp.log(jax.vmap(rate, (0, None))(ends[:-1], p)).sum() - areas.sum()

    return ours, right


def assert_close(ours, right, share=1e-3):
    ours, right = ravel_pytree(ours)[0], ravel_pytree(right)[0]
    np.testing.assert_allclose(ours, right, atol=share * np.abs(right).max())


PARAMS = {"rate": fresh([1, 16, 16, 1]), "field": fresh([1, 8, 1], seed=1)}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow_but_in_ci
def test_the_gradient_of_a_fresh_network_is_right(path, way):
    ours, right = (jax.jit(jax.grad(score)) for score in scores(way, path))
    assert_close(ours(PARAMS), right(PARAMS))
    # A last layer of zeros makes the rate constant, though its gradient varies along the flow.
    flat = PARAMS | {
        "rate": [*PARAMS["rate"][:-1], jax.tree.map(jnp.zeros_like, PARAMS["rate"][-1])]
    }
    assert_close(ours(flat), right(flat))


@pytest.mark.slow
def test_a_network_of_relus_is_right_in_the_sum_over_waits(path):
    net = eqx.nn.MLP("scalar", "scalar", 32, 2, key=KEY)
    pairs = jax.tree.map(lambda a: a[:200], (path.start, path.dwell))
    model = pdmp.PDMP(flow=decay, rate=lambda x, p: jnp.exp(p(x)), jump=lambda *_: 0.0, params=net)

    def ours(model):
        return pdmp.log_likelihood_terms(model, path, waits_only=True).waits[:200].sum()

    def term(net, start, dwell):
        logs = jax.vmap(net)(decay(start, dwell * (np.arange(2000) + 0.5) / 2000, net))
        return net(decay(start, dwell, net)) - dwell * jnp.exp(logs).mean()

    right = jax.grad(lambda model: jax.vmap(term, (None, 0, 0))(model.params, *pairs).sum())
    assert_close(jax.grad(ours)(model), right(model))


TRANSFORMS = {
    "forward": lambda f: jax.jvp(f, (PARAMS,), (jax.tree.map(jnp.ones_like, PARAMS),))[1],
    "a Hessian's product": lambda f: jax.jvp(jax.grad(f), (PARAMS,), (PARAMS,))[1],
    "vmap of grad": lambda f: jax.vmap(jax.grad(f))(stacked()),
    "grad of vmap": lambda f: jax.grad(lambda p: jax.vmap(f)(p).prod() / 1e3)(stacked()),
}


def stacked():
    return jax.tree.map(lambda a: jnp.stack([a, a / 2 + 0.1]), PARAMS)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.slow
def test_other_transformations(path, transform, way):
    assert_close(*map(TRANSFORMS[transform], scores(way, path)), 2e-3)


def of_library(library):
    """Return parameters, and how they map a state to a number."""
    mlp = eqx.nn.MLP("scalar", "scalar", 2, 1, jnp.tanh, key=KEY)
    if library == "equinox":
        return mlp, lambda p, x: p(x)
    if library == "named":
        return {"net": mlp, "link": "log"}, lambda p, x: p["net"](x) * (p["link"] == "log")
    # Flax uses JAX's private modules, and so may not import beside the newest JAX.
    flax = pytest.importorskip(f"flax.{library}", exc_type=ImportError)
    if library == "nnx":
        layers = flax.Sequential(flax.Linear(1, 2, rngs=flax.Rngs(0)), jnp.tanh)
        return layers, lambda p, x: p(x[None]).sum()

    class Linen(flax.Module):
        @flax.compact
        def __call__(self, x):
            return flax.Dense(1)(jnp.tanh(flax.Dense(2)(x[None])))[0]

    return Linen().init(KEY, jnp.zeros(())), Linen().apply


def waiting(params, apply):
    return pdmp.PDMP(
        flow=lambda x, t, p: x,
        inverse_hazard=lambda x, e, p: e / jnp.exp(apply(p, x)),
        jump=pdmp.transitions.TruncatedNormal(0.0, 2.0),
        params=params,
    )


@pytest.mark.parametrize("library", ["equinox", "linen", "nnx", "named"])
@pytest.mark.slow_after(2)
@pytest.mark.slow_but_in_ci
def test_a_librarys_network_serves_as_params(library, tmp_path):
    params, apply = of_library(library)
    model, closed = waiting(params, apply), waiting(None, lambda _, x: apply(params, x))
    path = pdmp.simulate(KEY, model, 1.0, 500)
    np.testing.assert_allclose(path.dwell, pdmp.simulate(KEY, closed, 1.0, 500).dwell, rtol=1e-5)

    def by_hand(model):
        logs = jax.vmap(lambda x: apply(model.params, x))(path.start)
        return jnp.sum(logs - jnp.exp(logs) * path.dwell)

    assert_close(
        jax.grad(pdmp.log_likelihood)(model, path, waits_only=True), jax.grad(by_hand)(model)
    )

    def mean_wait(model):
        return pdmp.expectation(KEY, model, 1.0, lambda path: path.dwell[0], 1, 10_000).mean

    right = jax.grad(lambda model: jnp.exp(-apply(model.params, jnp.ones(()))))(model)
    assert_close(jax.grad(mean_wait)(model), right, 0.04)

    def study(model):
        bandwidths, file = [pdmp.Bandwidth(1.0, 0.1, 1.0, 0.1)], tmp_path / "study.npz"
        options = {"bandwidths": bandwidths, "sizes": [200], "n_replicates": 2, "checkpoint": file}
        return pdmp.monte_carlo(KEY, model, 1.0, [0.0], [0.0], **options).q

    assert (study(model) > 0).all()
    with pytest.raises(ValueError, match="model"):
        study(jax.tree.map(lambda a: 2 * a, model))


@pytest.mark.parametrize(
    ("library", "name"),
    [("equinox", "layers.1"), ("linen", "params.Dense_1"), ("nnx", "layers.0.bias")],
)
@pytest.mark.slow
def test_calibrate_fits_a_layer_of_a_network(library, name):
    params, apply = of_library(library)
    model = waiting(params, apply)
    model = dataclasses.replace(model, rate=lambda x, p: jnp.exp(apply(p, x)))
    path = pdmp.simulate(KEY, model, 1.0, 4000)
    found = pdmp.calibrate(model, path, name)
    assert found.converged
    assert name in str(found)
    assert 0 < found.log_likelihood - pdmp.log_likelihood(model, path) < 8  # half a χ² of 3 at most
    assert jax.tree.structure(found.stderr) == jax.tree.structure(params)
    assert abs(apply(found.params, jnp.ones(())) - apply(params, jnp.ones(()))) < 0.1
