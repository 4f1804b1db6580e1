"""Atomic files, and the folder where locks, mocks and the boards' last known contents are kept."""

import contextlib
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path


def replace_file(path: Path, data: bytes | Iterable[bytes], durable: bool = True) -> None:
    """Readers see the old file or the new one, never a part. A link stays a link, and a device a device."""
    parts = [data] if isinstance(data, bytes) else data
    if path.exists() and not path.is_file():
        with path.open("wb") as device:
            device.writelines(parts)
        return
    path = path.resolve()
    temporary = path.with_name(f".risctl-{secrets.token_hex(6)}.tmp")
    try:
        with temporary.open("xb") as file:
            file.writelines(parts)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def shared_mode(path: Path) -> int:
    """A state file is open to whoever may write its folder, so that people can share a bench."""
    return 0o666 if path.parent.stat().st_mode & 0o022 else 0o644


def write_state(path: Path, data: bytes) -> None:
    try:
        replace_file(path, data, durable=False)
    except PermissionError:  # in a folder with the sticky bit, another user's file can be written but not replaced
        with path.open("r+b") as file:
            file.write(data)
            file.truncate()
    with contextlib.suppress(OSError):
        path.chmod(shared_mode(path))


def state_path(kind: str, key: str) -> Path:
    """A file of this user's, under $RISCTL_STATE_DIR if that is set."""
    import platformdirs

    folder = Path(os.environ.get("RISCTL_STATE_DIR") or platformdirs.user_state_dir("risctl", appauthor=False))
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{hashlib.sha256(key.encode(errors='replace')).hexdigest()[:24]}.{kind}"
