"""What boards get beside the agent: the user's plug-in files, and the packages that those need. No plug-in is run.

Packages are named in the testbed file, or in a plug-in's inline script metadata (PEP 723). Each must have a wheel for
the board, and one that is on no index goes in the --wheels folder. A deployment replaces the board's whole list of
plug-ins.
"""

import re
from typing import NamedTuple

from ground.scenario.tomlfile import parse_toml, validate
from hil.testbed import Requirement, Testbed
from protocol.base import plugins
from protocol.base.errors import InputError
from protocol.base.record import Record

_METADATA = re.compile(r"^# /// script\r?\n((?:#(?: .*)?\r?\n)+?)# ///\r?$", re.MULTILINE)


class Shipment(NamedTuple):
    sources: tuple[plugins.PluginFile, ...] = ()
    requirements: tuple[str, ...] = ()


NOTHING = Shipment()


class _Declared(Record):
    dependencies: tuple[Requirement, ...]


def shipment_of(testbed: Testbed) -> Shipment:
    sources = plugins.read_all(testbed.plugins)
    declared = (requirement for source in sources for requirement in _dependencies(source))
    return Shipment(sources, tuple(sorted({*testbed.packages, *declared})))


def text_of(source: plugins.PluginFile) -> str:
    try:
        return source.code.decode()
    except UnicodeDecodeError as error:
        raise InputError(f"{source.path}: a plug-in for a board must be saved as UTF-8") from error


def _dependencies(source: plugins.PluginFile) -> tuple[str, ...]:
    """The packages that a plug-in declares in its inline script metadata (PEP 723)."""
    if (block := _METADATA.search(text_of(source))) is None:
        return ()
    place = f"{source.path}: script metadata"
    table = parse_toml("\n".join(line[2:] for line in block[1].splitlines()), place)
    return validate(_Declared, {"dependencies": table.get("dependencies", ())}, place).dependencies
