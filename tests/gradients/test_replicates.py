import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpdmp.gradients.replicates import Batches


@pytest.mark.parametrize("is_partitionable", [True, False])
@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_batches_hold_the_keys_of_one_split(make, is_partitionable):
    with jax.threefry_partitionable(is_partitionable):
        expected = jax.vmap(jax.random.uniform)(jax.random.split(make(3), 23))

        def add(total, keys, is_real):
            return total + jnp.where(is_real, jax.vmap(jax.random.uniform)(keys), 0)

        found = Batches(make(3), 23, 5).fold(add, jnp.zeros(5))
    np.testing.assert_allclose(found, np.append(expected, [0, 0]).reshape(5, 5).sum(axis=0), 1e-6)
