"""What a satellite tells an audit of the strips that it holds in a mission. No I/O."""

from collections.abc import Callable
from functools import partial

from onboard.dataplane.mission.cores import Cores
from onboard.dataplane.mission.store import Bundle, Store
from onboard.dataplane.relay import Relay
from protocol.messages.control import HeldStrip
from protocol.messages.traffic import StripTransfer


def holdings(store: Store, cores: Cores, relay: Relay) -> dict[int, Callable[[], HeldStrip]]:
    """For each strip, a way to describe it, since most audits ask only which there are."""

    def describe(transfer: StripTransfer, is_running: bool = False, is_moving: bool = False) -> HeldStrip:
        return HeldStrip(
            strip=transfer.strip,
            attempt=transfer.attempt,
            state="running" if is_running else "compressed" if transfer.stage == "gather" else "raw",
            bits=relay.bits(transfer, transfer.size),
            is_moving=is_moving,
        )

    resting = [*filter(_may_arrive, store.bundles.values()), *cores.queued.values()]
    moving = {packet.transfer.strip: packet.transfer for packet in relay.packets()}
    return {
        **{bundle.transfer.strip: partial(describe, bundle.transfer) for bundle in resting},
        **{strip: partial(describe, transfer, is_moving=True) for strip, transfer in moving.items()},
        **{job.transfer.strip: partial(describe, job.transfer, is_running=True) for job in cores.running.values()},
    }


def _may_arrive(bundle: Bundle) -> bool:
    """A part of a strip counts only if the rest may have gone ahead of it.

    Otherwise the rest is behind: either another satellite lists it, or it is lost, which the ground should learn now
    and not hours later.
    """
    return bundle.is_whole or bundle.setback is not None or bundle.transfer.revision > 0
