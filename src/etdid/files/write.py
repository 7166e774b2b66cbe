"""Write text or an image to a file without ever leaving it half written."""

import os
import shutil
import uuid
from pathlib import Path

from etdid.errors import EtdidError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """The file that a path leads to, if its folder exists and it may be replaced."""
    if not isinstance(path, str | os.PathLike):
        raise EtdidError(f"path must be a file's path, not a {type(path).__name__}.")
    file = Path(os.path.realpath(Path(path).expanduser()))
    if (
        file.is_dir()
        or not file.parent.is_dir()
        or (file.exists() and not os.access(file, os.W_OK))
    ):
        raise EtdidError(f"Cannot write {path}. Name a writable file in a folder that exists.")
    return file


def write_file(path: PathLike, content: bytes) -> None:
    """Write beside the file, then move into its place."""
    if isinstance(path, str | os.PathLike) and (
        Path(path).is_char_device() or Path(path).is_fifo()
    ):
        Path(path).write_bytes(content)
        return
    file = check_writable(path)
    draft = file.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        if file.exists():
            shutil.copymode(file, draft)
        draft.replace(file)
    except OSError as error:
        raise EtdidError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    finally:
        draft.unlink(missing_ok=True)
