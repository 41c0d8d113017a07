"""Optional dependencies, imported on first use."""

import importlib
from types import ModuleType

# jaxpdmp is not on PyPI, so the advice names the packages themselves.
_PACKAGES = {
    "ode": "diffrax",
    "io": "pandas openpyxl charset-normalizer pyarrow",
    "plot": "matplotlib",
    "all": "diffrax pandas openpyxl charset-normalizer pyarrow matplotlib tqdm",
}


class MissingExtraError(ImportError):
    """An optional dependency is absent; the message gives the command that installs it."""


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, which the extra named `extra` provides."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        if (error.name or "").partition(".")[0] != package:
            raise
        raise MissingExtraError(
            f"{package} is not installed (jaxpdmp's '{extra}' extra); "
            f"run: python -m pip install {_PACKAGES[extra]}"
        ) from None
