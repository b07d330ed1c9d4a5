"""ADMB's input and output files."""

from admbpy.admb.files.tokens import TokenReader

__all__ = ["TokenReader"]
