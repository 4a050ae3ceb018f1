"""Whether each board answers the ground, and if not, why. ZeroMQ itself is silent about every cause."""

import socket
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

from ground.station.addresses import is_address, look_up
from ground.station.uplink import Uplink
from hil.doctor.finding import Finding, subject_of
from hil.testbed import Board, Testbed
from protocol.base.errors import InputError
from protocol.transport.keys import KeyPair

CONNECT_S = 5.0
ANSWER_S = 8.0
AT_ONCE = 16


def check_contact(testbed: Testbed) -> Iterator[tuple[Board, list[Finding]]]:
    keys = testbed.ground_keys()
    with ThreadPoolExecutor(AT_ONCE) as pool:
        findings = pool.map(lambda board: list(_contact(testbed, keys, board)), testbed.remote)
        yield from zip(testbed.remote, findings, strict=True)


def _contact(testbed: Testbed, keys: KeyPair, board: Board) -> Iterator[Finding]:
    finding = partial(Finding, subject_of(board))
    deploy = f"run smec deploy --only {board.name}"
    try:
        endpoint = testbed.endpoint(board)
    except InputError as error:
        yield finding("keys", "failed", str(error), deploy)
        return
    if obstacle := _obstacle(board, deploy):
        yield finding("network", "failed", *obstacle)
        return
    yield finding("network", "ok", f"{board.host} accepts connections on port {board.control_port}")
    with closing(Uplink(keys, [endpoint])) as uplink:
        contact = uplink.contacts[0]
        uplink.wait(lambda: bool(contact.status or contact.complaint), ANSWER_S)
    if contact.status:
        yield finding("keys", "ok", "the board and the ground accept each other")
    elif contact.complaint:
        yield finding("version", "failed", f"it speaks another protocol: {contact.complaint}", deploy)
    else:
        text = "it does not answer to these keys: it has others, is frozen, or another program has its port"
        yield finding("keys", "failed", text, f"run smec deploy stop --only {board.name}, then smec deploy")


def _obstacle(board: Board, deploy: str) -> tuple[str, str] | None:
    """What stands in the way of a plain TCP connection, and its fix."""
    host, port = board.host or "", board.control_port
    try:
        address = host if is_address(host) else look_up(host)
    except OSError:
        return f"the name {host} has no address", "correct its host; an alias from SSH's configuration goes under ssh"
    try:
        socket.create_connection((address, port), CONNECT_S).close()
    except ConnectionRefusedError:
        return f"no agent listens at {host} port {port}", f"{deploy}; smec deploy logs shows why one ended"
    except OSError as error:
        cause = f"{host} port {port} cannot be reached: {error.strerror or error}"
        return cause, f"check its power, cable and address, and open TCP port {port} in any firewall"
    return None
