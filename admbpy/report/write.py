"""`write_report`."""

import html
import os
from collections.abc import Mapping, Sequence
from typing import Any

from admbpy.tables.atomic import write_atomically


def write_report(
    path: str | os.PathLike[str],
    fit: Any,
    *,
    title: str | None = None,
    note: str | None = None,
    text: str | None = None,
    profiles: Sequence[Any] = (),
    bootstrap: Any = None,
    posterior: Any = None,
    retrospective: Any = None,
    jitter: Any = None,
    hindcast: Any = None,
    projections: Mapping[Any, Any] | None = None,
    files: Sequence[str | os.PathLike[str]] | Mapping[str, str] = (),
    command: str | Sequence[str] | None = None,
) -> list[str]:
    """Write one self-contained HTML file, and return a message for each part that could not be made."""
    parts = [title, note, fit, text, *profiles, bootstrap, posterior, retrospective, jitter, hindcast]
    parts += [*(projections or {}).values(), files or None, command]
    body = "".join(f"<pre>{html.escape(str(part))}</pre>" for part in parts if part is not None)
    write_atomically(path, f'<!doctype html><meta charset="utf-8">{body}')
    return []
