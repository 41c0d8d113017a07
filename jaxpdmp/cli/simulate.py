"""`jaxpdmp simulate`: a built-in model's path, as CSV."""

import argparse
import sys

import jax
import numpy as np

import jaxpdmp as pdmp
from jaxpdmp.base.checks import warn
from jaxpdmp.cli.arguments import STARTS
from jaxpdmp.cli.files import claim, write_csv


def run(arguments: argparse.Namespace) -> None:
    claim([arguments.out] if arguments.out else [], arguments.overwrite)
    make, settings = getattr(pdmp.models, arguments.model), dict(arguments.set or ())
    for name in settings.keys() - make().params.keys():
        raise ValueError(f"{arguments.model} has no {name!r}; it has {', '.join(make().params)}")
    if not 0 <= arguments.seed < 2**63:
        raise ValueError(f"--seed must be between 0 and 2^63; got {arguments.seed}")
    model = make(**{name: float(value) for name, value in settings.items()})
    x0 = np.squeeze(arguments.x0 or STARTS[arguments.model])
    path = pdmp.simulate(jax.random.key(arguments.seed), model, x0, arguments.jumps)
    if arguments.out:
        arguments.out.parent.mkdir(parents=True, exist_ok=True)
    names = ["start", "dwell", "pre", "post", "forced"] + ["kind"] * isinstance(model.jump, tuple)
    count = int(path.mask.sum())
    if path.stopped:
        warn(f"the process stopped at jump {count}, which is the last row")
    columns = {name: np.asarray(getattr(path, name))[:count] for name in names}
    write_csv(arguments.out or sys.stdout, columns, digits=17)
