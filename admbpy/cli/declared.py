"""What a model declares, whether it is a class or has been given its data."""

from types import UnionType
from typing import Any

from admbpy.model.declarations import declarations_of


def class_of(model: object) -> type:
    """The model's class, or the model itself if it is one."""
    return model if isinstance(model, type) else type(model)


def declared(model: object, kind: type | UnionType) -> dict[str, Any]:
    """A model's declarations of one kind, such as `ad.Data`, by name."""
    return {name: each for name, each in declarations_of(class_of(model)).items() if isinstance(each, kind)}
