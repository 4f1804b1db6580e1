"""Atomic files, and the folder where locks, mocks and the boards' last known contents are kept."""

import hashlib
import os
import secrets
import shutil
from pathlib import Path

import platformdirs


def replace_file(path: Path, data: bytes, durable: bool = True) -> None:
    """Readers see the old file or the new one, never a part. A link stays a link, and a device a device."""
    if path.exists() and not path.is_file():
        path.write_bytes(data)
        return
    path = path.resolve()
    temporary = path.with_name(f".risctl-{secrets.token_hex(6)}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def state_path(kind: str, key: str) -> Path:
    """A file of this user's, under $RISCTL_STATE_DIR if that is set."""
    folder = Path(os.environ.get("RISCTL_STATE_DIR") or platformdirs.user_state_dir("risctl", appauthor=False))
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{hashlib.sha256(key.encode(errors='replace')).hexdigest()[:24]}.{kind}"
