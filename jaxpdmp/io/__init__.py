"""Turn a lab's tables into pairs of states before and after a jump; see docs/files.md."""

from jaxpdmp.io.cycles import read_cycles
from jaxpdmp.io.jumps import read_pairs
from jaxpdmp.io.pairs import Pairs
from jaxpdmp.io.series import read_series
from jaxpdmp.tables.errors import ReadError

__all__ = ["Pairs", "ReadError", "read_cycles", "read_pairs", "read_series"]
