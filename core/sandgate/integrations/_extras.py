"""The error for an integration whose framework is not installed."""

import importlib


def require(module: str, *, extra: str) -> None:
    """`module` is one that only a recent enough version of the framework has."""
    try:
        importlib.import_module(module)
    except ImportError as error:
        remedy = f"pip install 'sandgate[{extra}]'"
        raise ImportError(
            f"this needs the extra {extra}, which is missing or too old ({error}); run: {remedy}", name=module
        ) from error
