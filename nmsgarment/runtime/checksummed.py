"""Files that are either whole or count as absent: cache entries and checkpoints."""

import hashlib
import uuid
from pathlib import Path

PARTIAL = ".partial"
_CHECKSUM_BYTES = 32


def write(path: Path, content: bytes) -> None:
    """Write a checksum and the content in one step. Of several runs that write at once, one wins whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    staged = path.with_name(f"{uuid.uuid4().hex}{PARTIAL}")  # `files.new_folder` says why not `tempfile`
    try:
        staged.write_bytes(_checksum(path, content) + content)
        staged.replace(path)
    finally:
        staged.unlink(missing_ok=True)


def read(path: Path) -> bytes | None:
    """Return what `write` was given, or None if the file is damaged."""
    raw = path.read_bytes()
    checksum, content = raw[:_CHECKSUM_BYTES], raw[_CHECKSUM_BYTES:]
    return content if checksum == _checksum(path, content) else None


def _checksum(path: Path, content: bytes) -> bytes:
    """Hash the content with the file's name, so that one entry cannot pass for another."""
    return hashlib.sha256(path.name.encode() + content).digest()
