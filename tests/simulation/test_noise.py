import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpdmp.simulation.model.noise import categorical, draw, uniform, uniforms


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_uniform_noise_is_that_of_jax_to_the_bit(x64, dtype, impl):
    key = jax.random.key(2**40 + 7, impl=impl)
    theirs = jax.random.uniform(key, (5000, 3), dtype) + np.finfo(dtype).eps / 2
    ours = uniform(key, 5000, jnp.zeros(3, dtype))
    np.testing.assert_array_equal(ours, theirs, strict=True)


def test_a_raw_key_gives_the_same_noise():
    raw, typed = (
        uniform(make(3), 9, jnp.zeros(())) for make in (jax.random.PRNGKey, jax.random.key)
    )
    np.testing.assert_array_equal(raw, typed)


@pytest.mark.parametrize("name", ["uniform", "normal", "exponential", "gumbel", "laplace"])
def test_each_law_gives_the_draws_of_jax(x64, name):
    law, key = getattr(jax.random, name), jax.random.key(0)
    np.testing.assert_allclose(draw(law, key, 5000, jnp.zeros(2)), law(key, (5000, 2)), atol=1e-10)


def test_an_accelerator_chooses_as_a_cpu_does(monkeypatch):
    noise = uniforms(jax.random.key(0), 100_000, jax.ShapeDtypeStruct((), jnp.float32))
    weights = jnp.array([1.0, 0.3, 1e-3])
    on_cpu = jax.vmap(lambda own: categorical(weights, own))(noise)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    np.testing.assert_array_equal(jax.vmap(lambda own: categorical(weights, own))(noise), on_cpu)
    assert len(np.unique(on_cpu)) == 3
