"""`python -m jaxpdmp` is the `jaxpdmp` command."""

import sys

from jaxpdmp.cli import main

if __name__ == "__main__":
    sys.exit(main())
