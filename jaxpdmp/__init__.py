"""Simulate piecewise-deterministic Markov processes and learn their transition density.

Names are imported on first use, so that `jaxpdmp --help` and the file readers never wait for JAX.
"""

import lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
