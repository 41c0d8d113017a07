"""The models of the ensembles, which `accelerator` compiles too."""

import jax.numpy as jnp
import numpy as np

import jaxpdmp as pdmp

N_PATHS, TIMES = 4000, np.arange(51) * 8 / 10

IMMIGRATION = pdmp.PDMP(
    rate=lambda x, _: jnp.array([100.0, 0.1 * x]),
    jump=[lambda key, x, _: x + 1, lambda key, x, _: x - 1],
)

# A gene (on, bound), its messenger, its protein, and the protein's dimer, which represses it.
CHANGES = np.array(
    [
        *([1, 0, 0, 0, 0], [-1, 0, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, -1, 0, 0], [0, 0, 0, 1, 0]),
        *([0, 0, 0, -1, 0], [0, 0, 0, -2, 1], [0, 0, 0, 2, -1], [0, 1, 0, 0, -1], [0, -1, 0, 0, 1]),
    ]
)


def propensities(x):
    on, bound, mrna, protein, dimer = x[0], x[1], x[2], x[3], x[4]
    of_gene = 1.0 * (1 - on), 0.5 * on, 8.0 * on * (1 - bound), 0.5 * mrna, 2.0 * mrna
    pairing = 0.01 * protein * (protein - 1), 0.5 * dimer
    return (*of_gene, 0.2 * protein, *pairing, 0.02 * dimer * (1 - bound), 1.0 * bound)


NETWORK = pdmp.PDMP(
    rate=lambda x, _: jnp.array(propensities(x)),
    jump=[lambda key, x, _, change=change: x + change for change in CHANGES],
)

DOSED = pdmp.PDMP(
    flow=lambda x, t, _: x * jnp.exp(-0.1 * t),
    inverse_hazard=lambda x, e, _: e / 20,
    jump=pdmp.transitions.ExponentialBurst(0.1),
    events=[pdmp.Event(lambda key, x, _: x + 5, every=8.0)],
)
