"""Writing a file so that a reader finds either the old content or all of the new."""

import os
import uuid
from pathlib import Path

from admbpy.errors import DataError


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Replace `path` with `content` (text as UTF-8, line ends untouched). A failure leaves it as it was."""
    target = Path(path)
    temporary = target.parent / f".admbpy-{uuid.uuid4().hex}.tmp"
    try:
        # Not tempfile, whose files are private: a result should get the user's usual permissions.
        file = temporary.open("xb")
        try:
            with file:
                file.write(content.encode() if isinstance(content, str) else content)
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"Cannot write {target}: {error.strerror}.") from None
