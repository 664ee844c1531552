"""Tell a file from a pipe."""

import os
import stat
from tempfile import SpooledTemporaryFile
from typing import IO, Any


def can_seek(file: IO[Any]) -> bool:
    """On Windows a pipe or a console says that it is `seekable`, and then ignores a seek."""
    if isinstance(file, SpooledTemporaryFile):  # Asking for its descriptor would write it to disk.
        return True
    try:
        return file.seekable() and stat.S_ISREG(os.fstat(file.fileno()).st_mode)
    except (OSError, AttributeError):  # The file has no descriptor to check, so `seekable` is trusted.
        return file.seekable()
