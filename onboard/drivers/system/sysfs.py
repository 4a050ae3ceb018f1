"""Reads and writes the kernel's one-value files. What cannot be read is None."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

LONGEST_BYTES = 65536


def read_text(path: Path) -> str | None:
    try:
        descriptor = os.open(path, os.O_RDONLY)  # Half the system calls of open(), at fifty samples a second.
        try:
            data = os.read(descriptor, LONGEST_BYTES)
        finally:
            os.close(descriptor)
    except OSError:
        return None
    return data.decode(errors="replace").strip("\0 \t\r\n")


def read_int(path: Path) -> int | None:
    text = read_text(path) or ""
    return int(text) if re.fullmatch(r"-?[0-9]{1,20}", text) else None


def read_ints(path: Path) -> list[int]:
    """The file's whole numbers, or none if it holds anything else."""
    words = (read_text(path) or "").split()
    return [int(word) for word in words] if all(re.fullmatch(r"[0-9]{1,20}", word) for word in words) else []


def in_number_order(paths: Iterable[Path]) -> list[Path]:
    """Sorts paths by the numbers in them, so that policy4 comes before policy10."""
    return sorted(paths, key=lambda path: re.sub(r"[0-9]+", lambda digits: digits[0].zfill(8), str(path)))


def write(path: Path, value: int | str) -> None:
    """Writes a value to an existing file in one system call, as the kernel requires. Raises OSError."""
    descriptor = os.open(path, os.O_WRONLY | os.O_TRUNC)
    try:
        os.write(descriptor, f"{value}\n".encode())
    finally:
        os.close(descriptor)
