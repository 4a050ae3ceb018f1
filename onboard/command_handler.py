"""Carries out the ground's orders on the board, the workers and the data plane."""

import math
import platform
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version

from onboard.compute.trial_workers import TrialWorkers
from onboard.compute.workers import check_plugins
from onboard.dataplane.data_channels import DataChannels
from onboard.dataplane.link import HEARTBEAT_S
from onboard.drivers.boards.board import DEFAULT_PACING, Pacing
from onboard.loaded_plan import LoadedPlan
from onboard.logbook import Logbook
from onboard.ports import AgentPorts
from protocol.base import plugins
from protocol.base.errors import InputError
from protocol.codec import kernel
from protocol.messages import control
from protocol.messages.control import Activity, Order, Result
from protocol.messages.trials import Trial

SPARE_DISK_BYTES = 64 * 2**20
PACKAGES = ("smec-testbed", "numpy", "pyzmq", "zstandard")


class CommandHandler:
    def __init__(self, ports: AgentPorts, channels: DataChannels) -> None:
        self.logbook = Logbook()
        self.loaded: LoadedPlan | None = None
        self._ports, self._channels = ports, channels
        self._board, self._tiles, self._now = ports.board, ports.tiles, ports.clock.now
        self._trials: TrialWorkers | None = None
        self._last_activity = Activity()

    def carry_out(self, run: str, order: Order) -> Result | None:
        """The state machine has already allowed the order. Raises SmecError or OSError to refuse it."""
        match order:
            case control.Describe():
                return control.Description(
                    software=_software(),
                    board=self._board.describe(),
                    data_port=self._channels.port,
                    free_bytes=self._tiles.free_bytes(),
                    plugins={source.module: source.digest for source in plugins.offered()},
                    plugin_failures=dict(_plugin_failures()) if order.loads_plugins else {},
                )
            case control.Offer():
                return self._make_room(order)
            case control.Stage():
                self._tiles.append(order.offset, order.data)
                if order.digest and self._tiles.finish() != order.digest:
                    raise InputError("the staged tile does not match its digest")
            case control.Load():
                self._load(run, order)
            case control.Reserve():
                check_plugins(order.plugins, order.digests)
                self._acquire(
                    order.cores, order.top_hz, pacing=Pacing(is_calibrating=True, image_bits=order.image_bits)
                )
                self._trials = TrialWorkers(self._board, order.cores, self._now, self._ports.wake)
            case Trial() if self._trials:
                self._trials.begin(order, self._tiles)
            case control.Stop():
                self.release()
            case _ if self.loaded:
                return self._steer(self.loaded, order)
        return None

    def _steer(self, loaded: LoadedPlan, order: Order) -> Result | None:
        node = loaded.node
        match order:
            case control.Connect() | control.Start():
                if not loaded.is_connected:
                    for peer in node.links:
                        self._channels.dial(peer, self._now())
                loaded.is_connected = True
                if isinstance(order, control.Start):
                    self.collect_readings()
                    node.start(order, self._now())
            case control.Redirect():
                self._channels.redirect(order.neighbours)
            case control.Audit():
                return node.audit(order)
            case control.Confirm():
                node.confirm(order.strips)
            case control.Assign():
                node.assign(order, self._now())
        return None

    def _make_room(self, offer: control.Offer) -> control.MissingTiles:
        wanted = tuple(digest for digest in offer.tiles if self._tiles.size(digest) != offer.tile_bytes)
        needed = len(wanted) * offer.tile_bytes + SPARE_DISK_BYTES
        if wanted and (short := needed - self._tiles.free_bytes()) > 0:
            self._tiles.evict(set(offer.tiles), short)
            if (free := self._tiles.free_bytes()) < needed:
                raise InputError(f"the images need {needed / 1e6:.0f} MB, and {free / 1e6:.0f} MB are free")
        return control.MissingTiles(tiles=wanted)

    def _acquire(
        self, cores: int, top_hz: float, frequency_hz: float | None = None, pacing: Pacing = DEFAULT_PACING
    ) -> None:
        try:
            self._board.acquire(cores, top_hz, pacing)
            if frequency_hz:
                self._board.set_frequency(frequency_hz)
        except BaseException:
            self._board.release()
            raise
        self.logbook.clear()
        self._last_activity = Activity()

    def _load(self, run: str, load: control.Load) -> None:
        loaded = LoadedPlan(run, load, self._ports)
        satellite, shares = load.plan.satellites[load.satellite], load.shares
        host_speed = dict(load.conditions.host_speeds).get(load.satellite)
        plan = load.plan
        pacing = Pacing(host_speed, plan.host_core_is_top_clock, plan.hold_factor, image_bits=plan.camera.image_bits)
        self._acquire(satellite.cores, satellite.max_frequency_hz, shares[0].frequency_hz if shares else None, pacing)
        self.loaded = loaded
        try:
            loaded.executor.start()
        except BaseException:
            self.release()
            raise
        self._channels.admit(run, load.neighbours)

    def step(self, ready: Collection[object]) -> float:
        """Moves traffic and work along, and returns when it next must."""
        arrivals = list(self._channels.receive(ready))
        for result in self._trials.results() if self._trials else ():
            self.logbook.add(result)
        if self.loaded is None or not self.loaded.is_connected:
            return math.inf
        node, executor, now = self.loaded.node, self.loaded.executor, self._now()
        for peer, message, payload in arrivals:
            node.receive(peer, message, payload, now)
        for done, data in executor.results():
            node.finish(done, data, now)
        self._channels.send(node.advance(now))
        while node.ended:
            self.logbook.add(node.ended.pop(0))
        for strip in node.take_tasks(now):
            executor.submit(strip)
        for peer, link in node.links.items():
            if not link.up:
                self._channels.dial(peer, now)
        return node.wake_s

    def keep_time(self, ping: control.Ping) -> None:
        if self.loaded:
            if ping.skip:
                self.loaded.node.clock.skips.add(ping.skip)
            for link in self.loaded.node.links.values():
                link.idle_poll_s = max(ping.interval_s, HEARTBEAT_S)

    def collect_readings(self) -> None:
        if readings := self._board.readings():
            self.logbook.add(control.Sampled(readings=tuple(readings)))
        if self.loaded:
            self.loaded.node.sense(readings, self._now())

    def activity(self) -> Activity:
        return self.loaded.node.activity(self._now()) if self.loaded else self._last_activity

    def release(self) -> None:
        """Stops all work and restores the clocks. The last counters and the logbook stay for the ground."""
        self._last_activity = self.activity()
        pools = [pool for pool in (self.loaded.executor if self.loaded else None, self._trials) if pool]
        self.loaded = self._trials = None
        for pool in pools:
            pool.stop()
        try:
            with suppress(plugins.PluginError):  # A meter that fails at this moment has only missed a reading.
                self.collect_readings()
        finally:
            self._board.release()
        for pool in pools:
            pool.join()
        self._channels.admit("", ())


def _plugin_failures() -> Iterator[tuple[str, control.PluginFailure]]:
    for source in plugins.offered():
        try:
            plugins.module_of(source)
        except plugins.PluginError as error:
            yield source.module, control.PluginFailure(text=str(error), missing_module=error.missing_module)


@cache
def _software() -> dict[str, str]:
    software = {"python": platform.python_version(), kernel.SOFTWARE_KEY: kernel.in_use()}
    for package in PACKAGES:
        try:
            software[package] = version(package)
        except PackageNotFoundError:
            software[package] = "unknown"
    return software
