"""The agent: answers the ground, moves traffic, and falls safe when something goes wrong."""

import logging
import secrets
from collections.abc import Collection
from typing import NamedTuple

from onboard.command_handler import CommandHandler
from onboard.dataplane.data_channels import DataChannels
from onboard.ports import AgentPorts
from onboard.states import StateMachine
from protocol.base.errors import InputError, SmecError
from protocol.base.plugins import PluginError
from protocol.messages.control import GROUND_TIMEOUT_S, UPLINK, Command, Load, Ping, Reply, Reserve, Status
from protocol.transport.ports import AllowList

AFTER_FAILURE_S = 1.0

log = logging.getLogger(__name__)


class Address(NamedTuple):
    """Where an agent listens. A port of 0 takes a free one."""

    host: str
    control_port: int
    data_port: int


class Agent:
    """It never waits. Whoever runs it calls `turn` when a channel has messages, and at the time that it asks for."""

    def __init__(self, ports: AgentPorts, address: Address, ground_key: str) -> None:
        self._ports, self._now = ports, ports.clock.now
        self._machine = StateMachine(boot=secrets.token_hex(8))
        self._incarnation = secrets.token_hex(8)
        self._cpu_before_s = 0.0
        host, transport = address.host, ports.transport
        self._control, control_port = transport.listen(host, address.control_port, AllowList([ground_key]), UPLINK)
        channels = DataChannels(transport, host, address.data_port, ground_key)
        self.address = Address(host, control_port, channels.port)
        self.handler = CommandHandler(ports, channels)

    def turn(self, ready: Collection[object]) -> float:
        """Does all that is due, and returns when it next has something to do if nothing arrives first."""
        try:
            for envelope in self._control.receive() if self._control in ready else ():
                self._control.send(self._answer(envelope.message), to=envelope.sender)
            if self._machine.ground_is_lost(self._now()):
                self._fall_safe(f"the ground was silent for {self._machine.ground_timeout_s:.0f} s")
            return self.handler.step(ready)
        except PluginError as error:
            self._fall_safe(str(error), plugin_failed=True)
            return self._now() + AFTER_FAILURE_S
        except Exception as error:
            log.exception("unexpected failure")
            self._fall_safe(str(error) or type(error).__name__)
            return self._now() + AFTER_FAILURE_S

    def _fall_safe(self, reason: str, plugin_failed: bool = False) -> None:
        log.warning("safe state: %s", reason)
        self._machine.fall_safe(reason, plugin_failed)
        self.handler.release()

    def _answer(self, message: Command | Ping | InputError) -> Reply | Status:
        if isinstance(message, InputError):
            return Reply(id="", refusal=f"unreadable command: {message}")
        return self._status(message) if isinstance(message, Ping) else self._obey(message)

    def _obey(self, command: Command) -> Reply:
        order = command.order
        reply = self._machine.screen(command, self._now())
        if reply is None:
            try:
                reply = Reply(id=command.id, result=self.handler.carry_out(command.run, order))
            except (SmecError, OSError) as error:
                reply = Reply(id=command.id, refusal=str(error))
            if reply.refusal is None and isinstance(order, Load | Reserve):
                self._incarnation, self._cpu_before_s = secrets.token_hex(8), self._usage()[0]
                timeout_s = order.conditions.ground_timeout_s if isinstance(order, Load) else GROUND_TIMEOUT_S
                self._machine.ground_timeout_s = timeout_s
            self._machine.settle(command, reply, self._now())
        if reply.refusal:
            log.info("refused %s: %s", order.kind, reply.refusal)
        return reply

    def _usage(self) -> tuple[float, int]:
        """CPU seconds and bytes of memory, the workers' processes included."""
        own, workers = self._ports.usage(), self._ports.board.usage()
        return own[0] + workers[0], own[1] + workers[1]

    def _status(self, ping: Ping) -> Status:
        clock_s = self._now()
        machine, logbook = self._machine, self.handler.logbook
        machine.hear(ping.run, clock_s, ping.interval_s)
        self.handler.collect_readings()
        is_owner = ping.run == machine.run
        if is_owner:
            self.handler.keep_time(ping)
        if is_owner and ping.boot == machine.boot:
            logbook.acknowledge(ping.next_entry)
        entries = logbook.batch() if is_owner else ()
        cpu_s, memory_bytes = self._usage()
        return Status(
            ping_s=ping.sent_s,
            clock_s=clock_s,
            boot=machine.boot,
            incarnation=self._incarnation,
            run=machine.run,
            state=machine.state,
            reason=machine.reason,
            plugin_failed=machine.plugin_failed,
            activity=self.handler.activity(),
            cpu_s=cpu_s - self._cpu_before_s,
            memory_bytes=memory_bytes,
            first_entry=logbook.first,
            entries=entries,
            entries_waiting=len(logbook) - len(entries) if is_owner else 0,
            entries_lost=logbook.lost,
            held_s=self._now() - clock_s,
        )
