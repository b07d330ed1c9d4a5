"""The commands and their options."""

import argparse


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="admbpy")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="show the bundled assessments")
    fit = commands.add_parser("fit", help="fit a model")
    fit.add_argument("model")
    fit.add_argument("--report")
    reproduce = commands.add_parser("reproduce", help="compare with the published tables")
    reproduce.add_argument("checks", nargs="*")
    reproduce.add_argument("--csv")
    commands.add_parser("run", help="run an ADMB template")
    return parser
