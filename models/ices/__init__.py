"""A stock kept as ICES (Lowestoft) files, with SAM's `model.cfg` if it has one, as the inputs of `StateSpaceAge`."""

from admbpy.models.ices.files import read_surveys, read_table
from admbpy.models.ices.folder import Folder, read_folder

__all__ = ["Folder", "read_folder", "read_surveys", "read_table"]
