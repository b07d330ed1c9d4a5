"""How large a table may be. A century of catches at age by fleet is well under a hundredth of this."""

from admbpy.core.errors import DataError

MAX_FILE_BYTES = 20_000_000
MAX_UNZIPPED_BYTES = 100_000_000
MAX_CELLS = 1_000_000


def check_size(source: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise DataError(
            f"{source} is over the limit of {limit:,} {unit} for a table. Save only the rows and columns "
            "that are needed, or read it with pandas and pass the columns to the model."
        )
