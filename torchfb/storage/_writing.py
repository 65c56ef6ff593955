"""Replacing a file so that a reader sees either all of the old one or all of the new."""

from __future__ import annotations

import os
import stat
import uuid
from collections.abc import Iterable
from pathlib import Path


def check_writable(path: str | Path, inputs: Iterable[str | Path] = ()) -> Path:
    """The file that ``path`` leads to, or an error if it cannot be replaced or is one of ``inputs``."""
    target = Path(path).expanduser().resolve()
    if target.exists():
        if not target.is_file():
            raise OSError(f"Cannot write {path}: it is a folder or a device; name a file.")
        for source in inputs:
            if os.path.isfile(file := os.path.expanduser(source)) and target.samefile(file):
                raise ValueError(f"Writing {path} would overwrite the input {source}; write somewhere else.")
        if not os.access(target, os.W_OK):
            raise PermissionError(f"Cannot write {path}: it is read-only; name another file.")
    try:
        _new_file_status(target)
    except OSError as error:
        message = f"Cannot write {path}: {error.strerror}; choose a folder that exists and is writable."
        raise type(error)(message) from None
    return target


def write_atomically(path: str | Path, content: bytes) -> None:
    """Write a private draft beside ``path``, flush it to the disk, and rename it."""
    target = check_writable(path)
    draft = _draft_beside(target)
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _grant(draft, target.stat() if target.exists() else _new_file_status(target))
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        draft.unlink(missing_ok=True)


def _draft_beside(target: Path) -> Path:
    """An unused name. On Windows, tempfile would retry a refusal without end (cpython#66305)."""
    return target.with_name(f".torchfb-{uuid.uuid4().hex}.tmp")


def _new_file_status(target: Path) -> os.stat_result:
    """The permissions that a new file gets in the folder of ``target``, found by making an empty one."""
    probe = _draft_beside(target)
    probe.touch(exist_ok=False)
    try:
        return probe.stat()
    finally:
        probe.unlink()


def _grant(draft: Path, wanted: os.stat_result) -> None:
    """Give the draft the ``wanted`` group and mode. A group's rights never pass to another group."""
    mode, present = stat.S_IMODE(wanted.st_mode), draft.stat()
    if present.st_gid != wanted.st_gid:
        try:
            os.chown(draft, -1, wanted.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3  # the new group gets what others had
    if mode != stat.S_IMODE(present.st_mode):  # a file system with one mode for all may refuse chmod
        draft.chmod(mode)
