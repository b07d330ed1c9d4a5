"""ADMB's input and output files, in the layouts that R2admb, adnuts and r4ss read. Writes are atomic."""

from admbpy.admb.files.binary import MatrixFile, read_cov, read_hes, read_psv, write_cov, write_hes, write_psv
from admbpy.admb.files.by_name import read_admb
from admbpy.admb.files.parameters import ParFile, read_start, write_bar, write_par
from admbpy.admb.files.profiles import Curve, PltFile, write_plt
from admbpy.admb.files.reports import write_rep
from admbpy.admb.files.tokens import TokenReader
from admbpy.admb.files.uncertainty import CorFile, write_cor, write_eva, write_std

__all__ = [
    "CorFile",
    "Curve",
    "MatrixFile",
    "ParFile",
    "PltFile",
    "TokenReader",
    "read_admb",
    "read_cov",
    "read_hes",
    "read_psv",
    "read_start",
    "write_bar",
    "write_cor",
    "write_cov",
    "write_eva",
    "write_hes",
    "write_par",
    "write_plt",
    "write_psv",
    "write_rep",
    "write_std",
]
