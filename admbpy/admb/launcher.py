"""A program that stands where a template's executable did, for scripts that call `./model` or `model.exe`."""

import io
import os
import shlex
import sys
import sysconfig
import zipfile
from collections.abc import Sequence
from pathlib import Path

from admbpy.core.errors import AdmbpyError, DataError
from admbpy.core.storage import write_atomically

_MARK = "Written by `admbpy launcher`."


def write_launcher(template: Path, place: Path | None = None, flags: Sequence[str] = ()) -> Path:
    """Write it at `place`, or beside the template. It adds `flags` to every call. Returns its path."""
    if not template.is_file():
        raise DataError(f"There is no model file {template}.")
    place = template.with_suffix("") if place is None else place / template.stem if place.is_dir() else place
    if os.name == "nt":
        place = place.with_name(f"{place.name.removesuffix('.exe')}.exe")
        command = Path(sysconfig.get_path("scripts")) / "admbpy.exe"
        content = windows_program(command, template.absolute(), flags)
    else:
        start = shlex.join([sys.executable, "-P", "-m", "admbpy", "run", str(template.absolute())])
        content = os.fsencode(f'#!/bin/sh\n# {_MARK}\nexec {start} "$@" {shlex.join(flags)}\n')
    if os.path.lexists(place) and not (place.is_file() and _MARK.encode() in place.read_bytes()):
        raise AdmbpyError(f"{place} exists, and is not a launcher. Rename it first: nothing was written.")
    write_atomically(place, content)
    place.chmod(0o755)
    return place


def windows_program(command: Path, template: Path, flags: Sequence[str]) -> bytes:
    """pip makes a `command` of a small program, a line that names Python, and a zipped script. This has another."""
    start = b""
    if zipfile.is_zipfile(command):
        with zipfile.ZipFile(command) as archive:
            start = command.read_bytes()[: min(each.header_offset for each in archive.infolist())]
    if not start.endswith(b"\n"):
        raise AdmbpyError(f"A launcher is made from {command} as pip installs it. Install admbpy with pip.")
    script = (
        f"# {_MARK}\nimport sys\nfrom admbpy.cli import main\n"
        f"sys.exit(main(['run', {str(template)!r}, *sys.argv[1:], *{list(flags)!r}]))\n"
    )
    with zipfile.ZipFile(zipped := io.BytesIO(), "w") as archive:
        archive.writestr("__main__.py", script)
    return start + zipped.getvalue()
