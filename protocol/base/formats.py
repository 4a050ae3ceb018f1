"""Stored formats. Each has a version, and a file of an older version is upgraded step by step as it is read."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic

from protocol.base.errors import InputError
from protocol.base.record import R, parse
from protocol.base.textfile import read_json

Document = dict[str, Any]


class NewerVersionError(InputError):
    """A later release wrote the file."""


@dataclass(frozen=True)
class Format(Generic[R]):
    """One kind of stored file: how to recognise it, upgrade it and validate it.

    `model` is the newest version. `upgrades[0]` turns a document of version 1 into one of version 2, and so on.

    A format with a `writer`, the command that makes such files, names itself `smec-KIND` and states its version.
    One without is written by hand, and is of version 1 unless it says otherwise.
    """

    kind: str
    model: type[R]
    writer: str | None = None
    upgrades: tuple[Callable[[Document], Document], ...] = ()
    validate: Callable[[type[R], object, str], R] = parse

    @property
    def version(self) -> int:
        return len(self.upgrades) + 1

    def read(self, path: Path) -> R:
        """Reads a JSON file of any known version."""
        return self.load(read_json(path), path)

    def load(self, document: object, place: object) -> R:
        """Upgrades and validates a document. `place`, usually a file's path, begins any error message."""
        return self.validate(self.model, self.upgrade(document, place), str(place))

    def upgrade(self, document: object, place: object) -> Document:
        """The document as the newest version would hold it, not yet validated."""
        if not isinstance(document, dict) or (self.writer and document.get("format") != f"smec-{self.kind}"):
            advice = f"; {self.writer} writes one" if self.writer else ""
            raise InputError(f"{place}: not a {self.kind}{advice}")
        found = document.get("version", None if self.writer else 1)
        if not isinstance(found, int) or isinstance(found, bool) or found < 1:
            raise InputError(f"{place}: {found!r} is not a {self.kind} format version")
        if found > self.version:
            raise NewerVersionError(
                f"{place}: {self.kind} format version {found} is newer than this release reads ({self.version}); "
                "upgrade smec-testbed"
            )
        for version, step in enumerate(self.upgrades[found - 1 :], found):
            try:
                document = step(document) | {"version": version + 1}
            except (KeyError, IndexError, TypeError, AttributeError) as error:
                raise InputError(f"{place}: not a whole {self.kind} of format version {version} ({error!r})") from error
        return document
