"""The record of one bundled assessment."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Literal


@dataclass(frozen=True)
class Assessment:
    """A model with its data. Nothing heavy is imported until `build` is called."""

    title: str
    build: Callable[[], Any]
    """Returns the model on its bundled data."""
    data: Literal["real", "simulated", "stand-in"] = "real"
    """Anything but "real" must be shown beside the results."""
    table: Callable[[Any], str] | None = None
    """Turns the fit into the source's own table."""


def lazy(target: str, *arguments: Any) -> Callable[..., Any]:
    """The function `"module:name"` of `admbpy.models`, with its first arguments. Imported when called."""
    module, name = target.split(":")
    return lambda *more: getattr(import_module(f"admbpy.models.{module}"), name)(*arguments, *more)
