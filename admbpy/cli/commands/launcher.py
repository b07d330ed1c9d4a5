"""`admbpy launcher`"""

from argparse import Namespace
from pathlib import Path

from admbpy.admb.launcher import write_launcher
from admbpy.admb.run import model_file
from admbpy.cli import console


def run(options: Namespace) -> int:
    template, place = model_file(options.template)[0], Path(options.to) if options.to else None
    written = write_launcher(template, place, ["-lenient_data"] * options.lenient_data)
    console.show(f"Wrote {written}, which runs {template} in the folder that it is called from.")
    return console.SUCCESS
