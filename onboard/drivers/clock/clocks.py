"""Takes control of a host's CPU clock, sets it for each job, and restores the original settings.

All policies follow one request, the highest that any running job or any other agent on the host has made.

The governor and limits are saved before any write, in `clocks.json` in the agent's state folder and in /run/lock/smec.
The last agent to leave restores them; after a kill, the next agent to start does.
"""

import contextlib
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from onboard.drivers.clock import clock_claims
from onboard.drivers.clock.clock_claims import AppliedLevel, ClockClaim, ClockClaims, HostClockState
from onboard.drivers.clock.policies import CPU_FOLDER, ClockPolicy, PolicySettings, find_policies
from onboard.drivers.system import host, permissions
from protocol.base.errors import HardwareError
from protocol.messages.hardware import Policy
from protocol.plan.levels import level_for


@dataclass
class Hold:
    """The clock that a job ran at. Once the job is over, `applied_hz` is the mean level during it."""

    applied_hz: float


class Clocks:
    def __init__(self, root: Path, state_dir: Path | None) -> None:
        self._root, self._host_id = root, host.host_id(root)
        self._claims = ClockClaims(root, self._host_id)
        self._copy = state_dir / clock_claims.FILE_NAME if state_dir else None
        self._lock = threading.RLock()
        self._policies: list[ClockPolicy] = []
        self._levels_hz: dict[str, tuple[float, ...]] = {}
        self._found: dict[str, PolicySettings] = {}
        self._running_hz: list[float] = []
        self._claim: ClockClaim | None = None

    def describe(self) -> tuple[Policy, ...]:
        """Each policy's levels, up to the limit that it had before any agent took control."""
        found = {}
        with contextlib.suppress(HardwareError, OSError):
            found = self._claims.read().found
        policies = find_policies(self._root)
        return tuple(each.describe(found[each.name].max_khz if each.name in found else None) for each in policies)

    def problem(self) -> str | None:
        if not (policies := find_policies(self._root)):
            return (
                f"no cpufreq policy in {self._root / CPU_FOLDER}, as in most virtual machines; {permissions.USE_PACING}"
            )
        return next(filter(None, (policy.problem() for policy in policies)), None) or self._claims.problem()

    def recover(self) -> None:
        """Restores the settings that killed agents changed, unless a living agent still controls the clock."""
        has_copy = self._copy is not None and self._copy.exists()
        if not has_copy and not self._claims.path.exists():
            return
        with self._lock, self._claims.locked() as entries:
            if self._copy and has_copy and not self._claims.path.exists():
                entries = clock_claims.load(self._copy, self._host_id).model_copy(update={"claims": {}})
            if not entries.claims:
                self._restore(entries)

    def take(self, cores: int, usable: Sequence[int]) -> tuple[int, ...]:
        """Saves the settings and takes control. Returns a CPU for each core, shared only if none is free."""
        if problem := self.problem():
            raise HardwareError(problem)
        self.recover()
        with self._lock, self._claims.locked() as entries:
            self._policies = find_policies(self._root)
            found = {each.name: entries.found.get(each.name) or each.settings() for each in self._policies}
            self._levels_hz = {each.name: each.describe(found[each.name].max_khz).levels_hz for each in self._policies}
            taken = Counter(cpu for claim in entries.claims.values() for cpu in claim.cpus)
            best_first = sorted(usable, key=lambda cpu: (taken[cpu], -self._levels_hz[self.policy_of(cpu).name][-1]))
            fresh = [each for each in self._policies if each.name not in entries.found]
            entries = self._save_found(entries, found)
            self._claims.join()
            self._claim, self._running_hz = ClockClaim(cpus=tuple(best_first[:cores])), []
            for policy in fresh:
                if (settings := policy.tell_cap_from_limit(found[policy.name])) != found[policy.name]:
                    entries = self._save_found(entries, {policy.name: settings})
            self._settle(entries)
            return self._claim.cpus

    def _save_found(self, entries: HostClockState, found: dict[str, PolicySettings]) -> HostClockState:
        self._found = entries.found | found  # Kept here too, in case the shared folder is cleaned away.
        entries = entries.model_copy(update={"found": self._found})
        if self._copy:
            self._copy.parent.mkdir(parents=True, exist_ok=True)
            clock_claims.save(self._copy, HostClockState(host_id=self._host_id, found=entries.found), durable=True)
        clock_claims.save(self._claims.path, entries)
        return entries

    def policy_of(self, cpu: int) -> ClockPolicy:
        return next(policy for policy in self._policies if cpu in policy.cpus)

    def level(self, cpu: int) -> AppliedLevel | None:
        """The level that any agent last set for this CPU. The file is replaced whole, so reading needs no lock."""
        return self._claims.read().levels.get(self.policy_of(cpu).name)

    def request(self, frequency_hz: float, cpu: int) -> AppliedLevel:
        with self._lock:
            if self._claim is None:
                raise HardwareError("the board has not been acquired")
            self._claim = ClockClaim(cpus=self._claim.cpus, frequency_hz=max([frequency_hz, *self._running_hz]))
            with self._claims.locked() as entries:
                return self._settle(entries).levels[self.policy_of(cpu).name]

    @contextlib.contextmanager
    def hold(self, frequency_hz: float, cpu: int) -> Iterator[Hold]:
        """Keeps the clock at or above a job's own while it runs. The last job's level stays after it."""
        with self._lock:
            first, running_hz = self.request(frequency_hz, cpu), self._running_hz
            running_hz.append(frequency_hz)
        hold, started_s = Hold(first.hz), time.monotonic()
        try:
            yield hold
        finally:
            with self._lock:
                running_hz.remove(frequency_hz)
                if self._claim and running_hz is self._running_hz:
                    last, ended_s = self.level(cpu) or first, time.monotonic()
                    if last != first:
                        hold.applied_hz = (last.cycles_at(ended_s) - first.cycles_at(started_s)) / (ended_s - started_s)
                    if running_hz and max(running_hz) < frequency_hz:
                        self.request(max(running_hz), cpu)

    def give_back(self) -> None:
        """Gives up control. The last agent restores the settings; if that fails, they stay saved for the next start."""
        with self._lock:
            if self._claim is None:
                return
            self._claim = None
            self._claims.leave()
            with self._claims.locked() as entries:
                if entries.claims:
                    self._settle(entries)
                    self._forget_copy()
                else:
                    self._restore(entries.model_copy(update={"found": self._found | entries.found}))

    def _settle(self, entries: HostClockState) -> HostClockState:
        """Sets the highest clock that any agent has asked for, or the top one if none has.

        The top level keeps relaying fast and the idle power steady.
        """
        claims = entries.claims | ({self._claims.member: self._claim} if self._claim else {})
        wanted_hz = max((claim.frequency_hz for claim in claims.values() if claim.frequency_hz), default=float("inf"))
        levels = dict(entries.levels)
        for policy in self._policies:
            level_hz, before = level_for(wanted_hz, self._levels_hz[policy.name]), levels.get(policy.name)
            is_set = before is not None and before.wanted_hz == level_hz and policy.is_at(round(before.hz / 1e3))
            if not is_set or (before and before.hz != level_hz and policy.by_governor):  # The cap may have lifted.
                applied_hz, now_s = policy.set(round(level_hz / 1e3)) * 1e3, time.monotonic()
                if before is None or (before.hz, before.wanted_hz) != (applied_hz, level_hz):
                    cycles = before.cycles_at(now_s) if before else 0.0
                    levels[policy.name] = AppliedLevel(hz=applied_hz, wanted_hz=level_hz, since_s=now_s, cycles=cycles)
        settled = entries.model_copy(update={"found": self._found | entries.found, "claims": claims, "levels": levels})
        if settled != entries or self._claim is None:
            clock_claims.save(self._claims.path, settled)
        return settled

    def _restore(self, entries: HostClockState) -> None:
        failures = []
        for policy in find_policies(self._root):
            try:
                if policy.name in entries.found:
                    policy.restore(entries.found[policy.name])
            except HardwareError as error:
                failures.append(str(error))
        if failures:
            raise HardwareError("; ".join(failures))
        # An empty state, and not a missing file, so that another agent's stale copy is not restored later.
        clock_claims.save(self._claims.path, HostClockState(host_id=self._host_id))
        self._forget_copy()

    def _forget_copy(self) -> None:
        if self._copy:
            self._copy.unlink(missing_ok=True)
