"""Files that are either whole or absent."""

import os
import uuid
from pathlib import Path

TEMPORARY = ".jaxsketch-tmp"


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    temporary = path.with_name(f".{uuid.uuid4().hex}{TEMPORARY}")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)
