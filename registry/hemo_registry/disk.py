"""Writes that survive a crash, and the lock that lets one writer in at a time."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from hemo_registry.errors import RegistryError

_LOCK_TIMEOUT_S = 120


@contextmanager
def writing(root: Path) -> Iterator[Path]:
    """Hold the registry's lock, and give an empty folder on its file system to work in.

    The system releases the lock of a killed writer, and the next one clears what it left.
    """
    scratch = root / ".scratch"
    try:
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root / ".lock", timeout=_LOCK_TIMEOUT_S):
            shutil.rmtree(scratch, ignore_errors=True)
            scratch.mkdir()
            try:
                yield scratch
            finally:
                shutil.rmtree(scratch, ignore_errors=True)
    except Timeout:
        raise RegistryError(
            f"Another process has been changing {root} for {_LOCK_TIMEOUT_S} s. "
            "Let it finish or stop it, then try again.",
            reason="REGISTRY_BUSY",
        ) from None
    except OSError as error:
        raise RegistryError(
            f"Cannot write to the registry at {root}: {error.strerror}. Check that it is a "
            "folder you may write to and that its disk has room, then try again.",
            reason="REGISTRY_NOT_WRITABLE",
        ) from error


def put_file(path: Path, data: bytes, scratch: Path) -> None:
    """Create or replace a file in one step."""
    _write(scratch / path.name, data, "wb")
    move(scratch / path.name, path)


def stage_folder(files: Mapping[str, bytes], scratch: Path) -> Path:
    """Write a folder in full, ready to be moved into place."""
    folder = scratch / "version"
    folder.mkdir()
    for name, data in files.items():
        _write(folder / name, data, "wb")
    _sync_folder(folder)
    return folder


def append(path: Path, data: bytes) -> None:
    _write(path, data, "ab")


def move(source: Path, target: Path) -> None:
    source.replace(target)
    _sync_folder(target.parent)


def _write(path: Path, data: bytes, mode: str) -> None:
    with path.open(mode) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _sync_folder(path: Path) -> None:
    if os.name != "posix":  # Windows cannot open a folder.
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
