"""Reads a meter through a command that prints a line for each reading: watts, or Unix seconds and watts.

The command runs without a shell, and SMEC_BOARD holds the board's name. It prints `nan` for a reading that failed;
other lines are skipped. It should give the time if its readings come in batches. Readings that are closer than 10 ms
are averaged.
"""

import contextlib
import os
import re
import select
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from hil.metering.live.feed import Feed
from hil.metering.logs.source import UNIX_S
from hil.tables import parse_numbers
from hil.tables.cells import FAILURES
from hil.tables.quantities import POWER, key
from protocol.base.errors import InputError

STOP_S = 2.0
OTHER_CLOCK_S = 30.0  # Stamps further than this from their arrival are from a clock that is set otherwise.
_LONGEST_LINE = 4096
_STAMPED = re.compile(r"(\d{10},\d+(?=[\s;]+\d)|\d{10}(?:\.\d*)?)[\s,;]+(.*)")


def program_of(command: Sequence[str], folder: Path) -> str:
    name = command[0]
    if not folder.is_dir():
        raise InputError(f"its folder {folder} does not exist")
    if found := shutil.which(str(folder / Path(name).expanduser()) if "/" in name else name):
        return found
    if (folder / name).is_file():
        raise InputError(f"{name} cannot be run; make it executable, and write it as ./{Path(name).name}")
    raise InputError(f'no program {name}; give it and each argument apart, as in ["./read-watts", "/dev/ttyUSB0"]')


def parse_line(line: str) -> tuple[float | None, float | None]:
    """A line's Unix time, if any, and its watts, or None for a failed reading. Raises ValueError if it is neither."""
    stamped = _STAMPED.fullmatch(line)
    unix_s, text = (parse_numbers.parse_option(stamped[1]), stamped[2]) if stamped else (None, line)
    if key(text) in FAILURES:
        return unix_s, None
    digits, unit = parse_numbers.split_unit(text)
    known = POWER.unit_of(unit or "W")
    if known is None or not re.fullmatch(r"[-+]?\d*[.,]?\d+\.?([eE][-+]?\d+)?", digits):
        raise ValueError(line)
    if unix_s is not None and not UNIX_S[0] < unix_s < UNIX_S[1]:
        raise ValueError(line)
    return unix_s, parse_numbers.parse_option(digits) * POWER.units[known]


@contextlib.contextmanager
def read_command(command: Sequence[str], folder: Path, environment: Mapping[str, str], feed: Feed) -> Iterator[None]:
    """Runs the command while the context is open, and puts its readings into `feed`.

    The command writes to a pseudo-terminal, since most programs buffer their lines when they write to a pipe.
    """
    words = [program_of(command, folder), *command[1:]]
    ours, theirs = os.openpty()
    try:
        process = subprocess.Popen(
            words,
            cwd=folder,
            env={**os.environ, **environment},
            stdin=subprocess.DEVNULL,
            stdout=theirs,
            stderr=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C must not end it before the last readings are in.
        )
    except OSError as error:
        os.close(ours)
        raise InputError(f"{command[0]} cannot be run: {error.strerror}") from error
    finally:
        os.close(theirs)
    stopping = threading.Event()
    thread = threading.Thread(target=_OutputReader(feed).listen, args=(process, ours, stopping), daemon=True)
    with process:
        thread.start()
        try:
            yield
        finally:
            stopping.set()
            for number in (signal.SIGTERM, signal.SIGKILL):  # The second is for any child that it leaves behind too.
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, number)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(STOP_S)
            thread.join()
            os.close(ours)


class _OutputReader:
    def __init__(self, feed: Feed) -> None:
        self._feed, self._last_stderr = feed, ""
        self._zero_s: float | None = None  # Where the stamps' zero lies on the monotonic clock.

    def listen(self, process: "subprocess.Popen[bytes]", output: int, stopping: threading.Event) -> None:
        rests = dict.fromkeys([output, *([process.stderr.fileno()] if process.stderr else [])], b"")
        while rests and not stopping.is_set():
            for descriptor in select.select(list(rests), [], [], 0.1)[0]:
                try:
                    data = os.read(descriptor, 2**16)
                except OSError:  # A terminal ends so.
                    data = b""
                *lines, rest = re.split(rb"[\r\n]", rests.pop(descriptor) + data)
                if data:
                    rests[descriptor] = rest[-_LONGEST_LINE:]
                for line in filter(None, (line[:_LONGEST_LINE].decode(errors="replace").strip() for line in lines)):
                    if descriptor == output:
                        self._hear(line)
                    else:
                        self._last_stderr = line[:200]
                        self._feed.complaint = f"it said {self._last_stderr!r}"
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(0 if stopping.is_set() else STOP_S)
        said = f", after saying {self._last_stderr!r}" if self._last_stderr else ""
        status = "closed its output" if process.returncode is None else f"ended with status {process.returncode}"
        self._feed.end(f"its command {status}{said}")

    def _hear(self, line: str) -> None:
        now_s = time.monotonic()
        try:
            unix_s, watts = parse_line(line)
        except ValueError:
            self._feed.complaint = f"it printed {line[:60]!r}, which is neither watts nor Unix seconds and watts"
            return
        if unix_s is None:
            self._feed.put(now_s, watts)
            return
        if self._zero_s is None or abs(self._zero_s + unix_s - now_s) > OTHER_CLOCK_S:
            self._zero_s = now_s - (time.time() if abs(time.time() - unix_s) <= OTHER_CLOCK_S else unix_s)
        # No reading comes from the future, so one that seems to shows that its clock is ahead.
        self._zero_s = min(self._zero_s, now_s - unix_s)
        self._feed.put(self._zero_s + unix_s, watts)
