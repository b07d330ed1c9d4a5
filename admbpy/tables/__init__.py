"""Users' tables: CSV, TSV and xlsx in, CSV out."""

from admbpy.tables.origin import locate
from admbpy.tables.reader import read_table
from admbpy.tables.reshape import to_wide
from admbpy.tables.rules import Column, check_table
from admbpy.tables.writer import write_csv

__all__ = ["Column", "check_table", "locate", "read_table", "to_wide", "write_csv"]
