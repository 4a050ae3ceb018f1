"""The agent's state machine, and the checks that every command passes first. No I/O."""

from protocol.messages.control import COMMAND_LIFE_S, GROUND_TIMEOUT_S, Command, Reply, State

FREE: tuple[State, ...] = ("idle", "safe")
_BUSY: tuple[State, ...] = ("loaded", "linked", "running", "measuring")

# Order -> the states that accept it, and the state that follows (None stays).
TRANSITIONS: dict[str, tuple[tuple[State, ...], State | None]] = {
    "describe": (FREE + _BUSY, None),
    "offer": (FREE, None),
    "stage": (FREE, None),
    "load": (FREE, "loaded"),
    "connect": (("loaded",), "linked"),
    "redirect": (("loaded", "linked", "running"), None),
    "start": (("loaded", "linked"), "running"),
    "confirm": (("running",), None),
    "assign": (("running",), None),
    "audit": (("running",), None),
    "reserve": (FREE, "measuring"),
    "trial": (("measuring",), None),
    "stop": (FREE + _BUSY, "idle"),
}


class StateMachine:
    def __init__(self, boot: str) -> None:
        self.boot = boot
        self.state: State = "idle"
        self.run = ""
        self.reason: str | None = None
        self.plugin_failed = False
        self.ground_timeout_s = GROUND_TIMEOUT_S
        self._heard_s = self._interval_s = 0.0
        self._replies: dict[str, tuple[float, Reply]] = {}

    def screen(self, command: Command, now: float) -> Reply | None:
        """The refusal, or None if the command may be carried out."""
        first = self._replies[command.id][1] if command.id in self._replies else None
        refusal = "replayed: this command was already answered" if first else self._objection(command, now)
        return Reply(id=command.id, refusal=refusal, first=first) if refusal else None

    def _objection(self, command: Command, now: float) -> str | None:
        order = command.order.kind
        if command.boot != self.boot:
            return "meant for another boot of this agent"
        if now > command.expires_s:
            return f"expired {now - command.expires_s:.1f} s ago"
        if command.expires_s > now + 2 * COMMAND_LIFE_S:
            return f"expires too far ahead; a command lives for {COMMAND_LIFE_S:.0f} s"
        if self.state not in FREE and command.run != self.run and order != "describe":
            return (
                f"wrong run: busy with run {self.run}, which it leaves {self.ground_timeout_s:.0f} s "
                "after that run's ground falls silent"
            )
        if self.state not in TRANSITIONS[order][0]:
            return f"cannot {order} while {self.state}"
        return None

    def settle(self, command: Command, reply: Reply, now: float) -> None:
        """Records the outcome of a command that passed `screen`."""
        while self._replies and self._replies[oldest := next(iter(self._replies))][0] < now:
            del self._replies[oldest]  # Its own expiry refuses it from here on.
        self._replies[command.id] = (command.expires_s, reply)
        if reply.refusal is None and (following := TRANSITIONS[command.order.kind][1]):
            if following not in FREE:
                self.run, self.reason, self.plugin_failed = command.run, None, False
            self.state = following
        self.hear(command.run, now)

    def hear(self, run: str, now: float, interval_s: float | None = None) -> None:
        """`interval_s` is how long the ground says that it may now be silent."""
        if run == self.run:
            self._heard_s = now
            self._interval_s = self._interval_s if interval_s is None else interval_s

    def ground_is_lost(self, now: float) -> bool:
        return self.state not in FREE and now - self._heard_s > self.ground_timeout_s + self._interval_s

    def fall_safe(self, reason: str, plugin_failed: bool = False) -> None:
        self.state, self.reason, self.plugin_failed = "safe", reason, plugin_failed
