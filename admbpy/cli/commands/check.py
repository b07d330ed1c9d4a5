"""`admbpy check`"""

from argparse import Namespace

from admbpy.admb.run import model_file
from admbpy.admb.tpl.unsupported import unsupported
from admbpy.cli import console
from admbpy.core.errors import DataError


def run(options: Namespace) -> int:
    path, _ = model_file(options.template)
    if path.suffix.lower() != ".tpl" or not path.is_file():
        raise DataError(f"There is no template {path}. Name a .tpl file.")
    found = unsupported(path)
    if not found:
        console.show(f"admbpy can translate all of {path}. Its data were not read, and nothing was run.")
        return console.SUCCESS
    places = "1 place" if len(found) == 1 else f"{len(found)} places"
    console.show(
        "\n".join([*found, "", f"{path} has {places} that admbpy cannot run. A run stops if it gets to one."])
    )
    return console.NOT_CONVERGED
