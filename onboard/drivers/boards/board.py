"""All that the agent asks of the machine that it runs on."""

from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple, Protocol, TypeVar

from pydantic import PositiveFloat

from protocol.base.record import Record
from protocol.messages.hardware import BoardInfo, Reading, Work

T = TypeVar("T")

VIRTUAL_FOLDER = "run/virtual-board"  # Under the root of a virtual board, and of no other.


class BoardConfig(Record):
    """Which driver an agent uses. `paced` never touches the host's clocks. `root` is the folder that stands for `/`."""

    kind: Literal["paced", "hardware", "virtual"] = "paced"
    root: Path = Path("/")
    meter: str = "auto"
    shunt_ohms: PositiveFloat | None = None


class Pacing(NamedTuple):
    """How a paced core converts its host's work into the satellite's time. Other kinds of board ignore it.

    With `host_speed`, work is corrected to what it would have cost on the host at that speed. With `core_is_top_clock`,
    as in plans of version 1, a second of the host's CPU time stands for a second at the satellite's top clock, whatever
    the cycles were. `hold_factor` is the plan's seconds for one second of a board's work; if it is large, cores have
    time to compute one after another. A core that `is_calibrating` reads the host's speed too, and corrects nothing.
    `image_bits` is the size of the camera's images, which decides how that speed is read.
    """

    host_speed: float | None = None
    core_is_top_clock: bool = False
    hold_factor: float = 0.0
    is_calibrating: bool = False
    image_bits: int = 0


DEFAULT_PACING = Pacing()


class Core(Protocol):
    """One worker's core. Made, used and closed in that worker's thread. A real core takes only jobs that pickle."""

    def rehearse(self, job: Callable[[], object]) -> None:
        """Does a job in the same thread or process as `run`, but does not time it."""

    def run(self, job: Callable[[], T], frequency_hz: float) -> tuple[T, Work]:
        """Does the job at the planned clock, or on a paced host at its own speed."""

    def close(self) -> None: ...


class BoardDriver(Protocol):
    def describe(self) -> BoardInfo: ...

    def recover(self) -> None:
        """Restores any clock settings that a killed agent left."""

    def acquire(self, cores: int, top_hz: float, pacing: Pacing = DEFAULT_PACING) -> None:
        """Saves the clock settings, takes control of them and starts sampling. Raises HardwareError."""

    def set_frequency(self, frequency_hz: float) -> float:
        """Sets the clock ahead of work, and returns the level that is really applied."""

    def core(self, index: int) -> Core: ...

    def usage(self) -> tuple[float, int]:
        """The CPU seconds so far, and the bytes of memory now, of any processes that the cores have started."""

    def readings(self) -> list[Reading]:
        """The samples taken since the last call. Never blocks."""

    def release(self) -> None:
        """Cuts short any work, stops sampling and restores the clocks. Safe to repeat."""
