"""`NAME=VALUE` and `NAME[LABEL]=VALUE`, as `--set`, `--start` and `--fix` take them."""

import contextlib
import math
import re
from collections.abc import Iterable
from typing import Any

from admbpy.core.errors import AdmbpyError

_ASSIGNMENT = re.compile(r"\s*(\w+)\s*(?:\[(.+)\])?\s*=(.+)")
_WORDS = {"true": True, "false": False, "none": None}


def parse_assignments(option: str, texts: Iterable[str]) -> dict[str, Any]:
    """Values by name. Those given for single elements are gathered as `{label: value}`."""
    values: dict[str, Any] = {}
    for text in texts:
        if not (match := _ASSIGNMENT.fullmatch(text)):
            raise AdmbpyError(f"{option} takes NAME=VALUE or NAME[LABEL]=VALUE, not {text!r}.")
        name, label, value = match.groups()
        into, key = (values, name) if label is None else (values.setdefault(name, {}), _label(label))
        if not isinstance(into, dict) or key in into:
            raise AdmbpyError(f"{option} gives `{name}` more than once.")
        into[key] = parse_value(value)
    return values


def parse_value(text: str) -> Any:
    """A number, `log(number)`, true, false, none or a word; or a list of them with commas between."""
    text = text.strip()
    if "," not in text:
        return _one(text)
    if text[0] + text[-1] in ("()", "[]"):
        text = text[1:-1]
    return [_one(part.strip()) for part in text.removesuffix(",").split(",")]


def _one(text: str) -> Any:
    with contextlib.suppress(ValueError):
        if match := re.fullmatch(r"log\((.+)\)", text):
            return math.log(float(match[1]))
    return _WORDS.get(text.lower(), _number_or_text(text))


def _number_or_text(text: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def _label(text: str) -> Any:
    parts = tuple(_number_or_text(part.strip()) for part in text.split(","))
    return parts if len(parts) > 1 else parts[0]
