"""The bench's folder of keys: the ground's pair, and one pair for each board with a host."""

from collections.abc import Iterable

from hil.testbed import GROUND_NAME, Testbed
from protocol.base.errors import InputError
from protocol.base.textfile import write_text
from protocol.transport.keys import KeyPair


def replace_keys(testbed: Testbed, names: Iterable[str]) -> None:
    if not testbed.keys.exists():
        testbed.keys.mkdir(mode=0o700, parents=True)
        write_text(testbed.keys / ".gitignore", "*\n")
    for name in names:
        pair = KeyPair.generate()
        pair.save(testbed.secret_path(name))
        write_text(testbed.public_path(name), pair.public + "\n")


def add_missing_keys(testbed: Testbed, boards: Iterable[str]) -> list[str]:
    """Makes the key pairs that are missing, and returns their names.

    A public key that is lost or out of date is derived again from its secret key.
    """
    names = [GROUND_NAME, *boards]
    missing = [name for name in names if not testbed.secret_path(name).exists()]
    for name in missing:
        if testbed.public_path(name).exists():
            raise InputError(f"{testbed.secret_path(name)} is missing; restore it, or replace the keys with smec keys")
    replace_keys(testbed, missing)
    for name in names:
        text, path = KeyPair.load(testbed.secret_path(name)).public + "\n", testbed.public_path(name)
        if not path.exists() or path.read_bytes() != text.encode():
            write_text(path, text)
    return missing
