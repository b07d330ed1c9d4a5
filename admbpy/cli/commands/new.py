"""`admbpy new`"""

import os
import shlex
from argparse import Namespace
from importlib import resources
from pathlib import Path

from admbpy.cli import console
from admbpy.core.errors import AdmbpyError

_FILES = {"model.py": "model.py.txt", "stock.csv": "stock.csv", "README.md": "README.md"}


def run(options: Namespace) -> int:
    folder, starter = Path(options.folder).expanduser(), resources.files("admbpy.cli") / "starter"
    if taken := [name for name in _FILES if os.path.lexists(folder / name)]:
        raise AdmbpyError(
            f"{folder} already has {', '.join(taken)}. Nothing was written; choose another folder."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, source in _FILES.items():
            with (folder / name).open("xb") as file:
                file.write((starter / source).read_bytes())
    except OSError as error:
        raise AdmbpyError(f"Cannot write the folder {folder}: {error.strerror}.") from None
    quoted = f'"{folder}"' if os.name == "nt" else shlex.quote(str(folder))
    console.show(
        f"Wrote {folder}, with a model (model.py), simulated sample data (stock.csv) and README.md. Next:\n\n"
        f"  cd {quoted}\n"
        "  admbpy fit model.py --data stock.csv --report report.html"
    )
    return console.SUCCESS
