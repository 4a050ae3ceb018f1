"""Reads text files the way people save them, and writes files whole or not at all."""

import codecs
import contextlib
import json
import os
from pathlib import Path
from typing import Any

from protocol.base.errors import InputError
from protocol.base.limits import MAX_TEXT_FILE_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """Reads UTF-8, UTF-16 or Windows-1252, with or without a byte-order mark, and with any line ends."""
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MAX_TEXT_FILE_BYTES
            data = b"" if too_large else file.read(MAX_TEXT_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if too_large or len(data) > MAX_TEXT_FILE_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_TEXT_FILE_BYTES // 2**20} MiB")
    for encoding in encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path}: not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")


def encodings(data: bytes) -> tuple[str, ...]:
    """The encodings that a file which begins with `data` may be in, the likeliest first."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    if b"\0" in data[:2]:
        return ("utf-16-be",) if data[0] == 0 else ("utf-16-le",)
    return ("utf-8", "cp1252")


def read_json(path: Path) -> Any:
    text = read_text(path)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: line {error.lineno}, column {error.colno}: {error.msg}") from error
    except RecursionError as error:
        raise InputError(f"{path}: nested too deeply") from error
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def write_bytes(path: Path, data: bytes) -> None:
    """Replaces the file in one step, so that a kill or a full disk leaves the old one whole."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    except OSError as error:  # It would name the draft, or for a full disk no file at all.
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
