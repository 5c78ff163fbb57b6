"""The optional packages, loaded on first use."""

from importlib import import_module
from typing import Any

from dcmodel.errors import MissingExtra


def pyplot() -> Any:
    return _load("matplotlib.pyplot", "Pictures need Matplotlib", "plot")


def animation() -> Any:
    return _load("matplotlib.animation", "Pictures need Matplotlib", "plot")


def pandas() -> Any:
    return _load("pandas", "Tables need pandas", "tables")


def _load(module: str, need: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtra(
            f'{need}, which could not be imported. Install the extra "{extra}" by running '
            f'pip install ".[{extra}]" in the folder of dcmodel, or run pip install {package}.',
            name=package,
        ) from error
