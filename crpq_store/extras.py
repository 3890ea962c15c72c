"""Optional packages, imported when first used."""

from __future__ import annotations

import importlib
from typing import Any

from crpq_store.errors import CrpqError


class MissingExtraError(CrpqError, ImportError):
    """An optional package is not installed. The message names the command that installs it."""


def require(module: str, extra: str) -> Any:
    """Import `module`, which comes with the extra named `extra`."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        # A package that is present but broken needs its own message, not advice to install it.
        if (error.name or package).partition(".")[0] != package:
            raise
        raise MissingExtraError(
            f"this needs {package}, which comes with the extra crpq-store[{extra}]; "
            f'run `pip install ".[{extra}]"` in a clone of crpq-store, or `pip install {package}`',
            name=package,
        ) from None
