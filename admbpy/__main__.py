"""`python -m admbpy`, the same as the `admbpy` command."""

from admbpy.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
