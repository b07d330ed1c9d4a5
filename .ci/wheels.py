"""Checks that the README's commands need no compiler on Windows or Apple Silicon.

It asks pip to resolve the dependencies for each platform from wheels alone, and installs nothing.
"""

import itertools
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

PLATFORMS = ("win_amd64", "macosx_14_0_arm64")
PYTHONS = ("3.11", "3.13")


def main() -> int:
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    extras = project["optional-dependencies"]
    requirements = [*project["dependencies"], *extras["test"], *extras["lint"], *extras["docs"]]
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        for platform, python in itertools.product(PLATFORMS, PYTHONS):
            download = [sys.executable, "-m", "pip", "download", "-qq", "--only-binary=:all:"]
            target = ["--platform", platform, "--python-version", python, "--dest", folder]
            failed = subprocess.call([*download, *target, *requirements]) != 0
            print(
                f"Wheels for {platform}, Python {python}: {'MISSING' if failed else 'all found'}", flush=True
            )
            failures += failed
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
