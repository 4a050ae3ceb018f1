"""Plug-ins are a user's own code. This module decides which of it may run, and calls it under a time limit.

A plug-in file may run only once it has been *offered* to the process. Only a command line, a testbed file or a Python
call may lead to `offer`, `load_file` or `load`. A name that comes from a scenario, a plan, a profile or the wire goes
to `find`, which reaches only offered files and installed entry points. So opening someone else's file never runs their
code.

One offered file may import another. A digest covers one file, and nothing that the file imports. Local agents and the
workers of a sweep get the files as they were when the command began.

A plug-in that raises, hangs or returns the wrong thing ends the run, and its work is not tried again elsewhere. A codec
or a screening step has 30 s for a strip, or its own `time_limit_s`; a meter's reading has 2 s, an import 2 minutes and
a strategy 10 minutes. Compiled code that hangs while it holds the GIL gives no traceback. The run then fails because a
satellite is lost or, on a real board, because nothing has arrived for 10 minutes.
"""

import ctypes
import hashlib
import importlib
import inspect
import linecache
import re
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, wait
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.metadata import EntryPoint, entry_points
from importlib.util import decode_source, find_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, NamedTuple, TypeVar

from protocol.base.errors import InputError, SmecError

T = TypeVar("T")

Kind = Literal["strategy", "codec", "screening", "meter"]

ENTRY_POINT_GROUPS: dict[Kind, str] = {
    "strategy": "smec.strategies",
    "codec": "smec.codecs",
    "screening": "smec.screening",
    "meter": "smec.meters",
}
TIME_LIMIT_S = 30.0  # For one call, unless the plug-in has a `time_limit_s` of its own.
LOAD_LIMIT_S = 120.0


class PluginError(SmecError):
    """A plug-in raised, hung or returned nonsense. The text has its name, and its traceback if there is one."""

    missing_module: str | None = None  # The module that the plug-in could not import, if that was the cause.


class PluginFile(NamedTuple):
    """A plug-in file as it was when read. These bytes are what runs, so the digest holds if the file changes later."""

    path: Path
    code: bytes

    @property
    def module(self) -> str:
        return self.path.stem

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.code).hexdigest()


class _Call(NamedTuple):
    name: str
    limit_s: float
    started_s: float


_offered: dict[str, PluginFile] = {}
_calls: dict[int, _Call] = {}  # By thread.


class _Importer(MetaPathFinder, Loader):
    """Lets `import` reach the offered files, so that one may use another."""

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        source = _offered.get(fullname)
        return spec_from_file_location(fullname, source.path, loader=self) if source else None

    def exec_module(self, module: ModuleType) -> None:
        source = _offered[module.__name__]
        file, text = str(source.path), decode_source(source.code)
        linecache.cache[file] = (len(text), None, text.splitlines(keepends=True), file)  # For tracebacks.
        exec(compile(text, file, "exec", dont_inherit=True), vars(module))


_IMPORTER = _Importer()


def read(path: Path) -> PluginFile:
    if path.suffix != ".py" or not path.is_file():
        raise InputError(f"{path}: no such Python file")
    if not re.fullmatch(r"[\w-]+", path.stem, re.ASCII):
        raise InputError(f"{path}: a plug-in's file is named with letters, digits, hyphens and underscores")
    try:
        return PluginFile(path.resolve().parent / path.name, path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def read_all(paths: Iterable[Path]) -> tuple[PluginFile, ...]:
    sources: dict[str, PluginFile] = {}
    for source in map(read, paths):
        if (first := sources.setdefault(source.module, source)).code != source.code:
            raise InputError(f"{first.path} and {source.path} would both be the module {source.module}; rename one")
    return tuple(sources.values())


def offer(sources: Iterable[PluginFile]) -> None:
    """Allows these files to run, each under its name without `.py`. A file runs when `find` first needs it."""
    for source in sources:
        earlier, taken = _offered.get(source.module), sys.modules.get(source.module)
        if earlier is None and taken and Path(getattr(taken, "__file__", None) or "").resolve() != source.path:
            raise InputError(f"{source.path}: another module is called {source.module} already; rename the file")
        if earlier != source:
            sys.modules.pop(source.module, None)
        _offered[source.module] = source
    if _offered and _IMPORTER not in sys.meta_path:
        sys.meta_path.insert(0, _IMPORTER)


def offered() -> tuple[PluginFile, ...]:
    """The files offered so far. Another process that offers them finds the same plug-ins."""
    return tuple(_offered.values())


def source_of(name: str) -> PluginFile | None:
    """The offered file that holds the plug-in `MODULE:NAME`, or None."""
    module, colon, _ = name.partition(":")
    return _offered.get(module) if colon else None


def load_file(path: Path) -> ModuleType:
    """Offers the file and imports it, again if it has changed. A worker on another host uses the copy sent to it."""
    copy = _offered.get(path.stem)
    source = copy if copy and copy.path == path and not path.exists() else read(path)
    offer([source])
    return module_of(source)


def module_of(source: PluginFile) -> ModuleType:
    return call(source.path.name, partial(importlib.import_module, source.module), LOAD_LIMIT_S)


def find(kind: Kind, name: str) -> Any:
    """The plug-in `MODULE:NAME` of an offered file, or an installed entry point. The name need not be trusted."""
    if source := source_of(name):
        return _attribute(module_of(source), name)
    return call(name, _entry_point(kind, name).load, LOAD_LIMIT_S)


def load(kind: Kind, name: str) -> Any:
    """As `find`, for a name that the user typed: `FILE.py:NAME` and any importable `MODULE:NAME` work too.

    Returns None if the name is not a plug-in's.
    """
    place, colon, _ = name.rpartition(":")
    if place.endswith(".py"):
        return _attribute(load_file(Path(place)), name)
    if source_of(name) or name in installed(kind):
        return find(kind, name)
    if not colon:
        return None
    try:
        return _attribute(importlib.import_module(place), name)
    except SmecError:
        raise
    except ModuleNotFoundError as error:
        raise InputError(f"{name}: {error}; write a file's name with its .py") from error
    except Exception as error:
        raise _failed(name, error) from error


def installed(kind: Kind) -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group=ENTRY_POINT_GROUPS[kind])}


def _entry_point(kind: Kind, name: str) -> EntryPoint:
    if entry := installed(kind).get(name):
        return entry
    module, colon, _ = name.partition(":")
    if colon:
        fix = f"give --plugin {module}.py, or list the file under plugins in the testbed file"
        raise InputError(f"the {kind} plug-in {name} is not loaded; if you trust its code, {fix}")
    raise InputError(
        f"no installed package has a {kind} plug-in called {name}; name one in a file of your own as FILE:NAME, and "
        "give --plugin FILE.py"
    )


def _attribute(module: ModuleType, name: str) -> Any:
    place, _, attribute = name.rpartition(":")
    if not callable(found := getattr(module, attribute, None)):
        raise InputError(f"{name}: {place} defines no {attribute!r} that can be called")
    return found


def digest(plugin: Any) -> str | None:
    """The SHA-256 of the file that defines a plug-in. None for code that was typed in, as in a notebook."""
    if source := _offered.get(getattr(plugin, "__module__", "")):
        return source.digest
    try:
        return hashlib.sha256(Path(inspect.getfile(plugin)).read_bytes()).hexdigest()
    except (TypeError, OSError):
        return None


def digest_of(kind: Kind, name: str) -> str:
    """The SHA-256 of the file in which `find` would look for a name. The file is not run."""
    if source := source_of(name):
        return source.digest
    entry = _entry_point(kind, name)
    spec = call(name, lambda: find_spec(entry.module), LOAD_LIMIT_S)
    if spec is None or spec.origin is None or not Path(spec.origin).is_file():
        raise InputError(f"the {kind} plug-in {name} is in the module {entry.module}, which has no file")
    return hashlib.sha256(Path(spec.origin).read_bytes()).hexdigest()


def digests(named: Mapping[Kind, str]) -> dict[str, str]:
    """Each plug-in's digest by its name, for a plan or a profile to record. Each is loaded, to show that it exists."""
    for kind, name in named.items():
        find(kind, name)
    return {name: digest_of(kind, name) for kind, name in named.items()}


def check(named: Mapping[Kind, str], recorded: Mapping[str, str], fix: str) -> None:
    """Raises InputError unless this process has each plug-in, as it was when its digest was recorded."""
    for kind, name in named.items():
        if (here := digest_of(kind, name)) != (wanted := recorded.get(name, here)):
            raise InputError(f"the {kind} plug-in {name} has the digest {here[:12]} here, not {wanted[:12]}; {fix}")


def time_limit_s(plugin: Any) -> float:
    return float(getattr(plugin, "time_limit_s", TIME_LIMIT_S))


def call(name: str, job: Callable[[], T], limit_s: float) -> T:
    """Runs a plug-in's job on a new thread, and raises PluginError if it fails or hangs. A hung thread is left."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(job())
        except BaseException as error:
            outcome.set_exception(_failed(name, error))

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    if not wait([outcome], limit_s).done and (error := _hung(thread.ident or 0, name, limit_s)):
        raise error
    return outcome.result()


def call_here(name: str, job: Callable[[], T], limit_s: float) -> T:
    """Runs a plug-in's job on this thread, so that its cycles are counted. Another thread must poll `hung_call`."""
    thread = threading.get_ident()
    _calls[thread] = _Call(name, limit_s, time.monotonic())
    try:
        return job()
    except BaseException as error:
        raise _failed(name, error) from error
    finally:
        _calls.pop(thread, None)


def hung_call() -> PluginError | None:
    """The error for a `call_here` that is overdue, if there is one."""
    now_s = time.monotonic()
    for thread, (name, limit_s, started_s) in tuple(_calls.items()):
        if now_s > started_s + limit_s:
            return _hung(thread, name, limit_s)
    return None


def abandon_calls() -> None:
    """Ends each `call_here` at its next line of Python, so that no endless loop is left to spoil a later run."""
    for thread in tuple(_calls):
        if _calls.pop(thread, None):
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(SystemExit))


def _hung(thread: int, name: str, limit_s: float) -> PluginError | None:
    if (frame := sys._current_frames().get(thread)) is None:
        return None
    stack = traceback.extract_stack(frame)
    ours = max((place for place, entry in enumerate(stack) if entry.filename == __file__), default=-1)
    lines = "".join(traceback.format_list(stack[ours + 1 :])).rstrip()
    return PluginError(f"the plug-in {name} had not finished after {limit_s:g} s. It was at:\n{lines}")


def _failed(name: str, error: BaseException) -> PluginError:
    if isinstance(error, PluginError):
        return error
    trace = error.__traceback__
    while trace and (trace.tb_frame.f_globals.get("__name__") or "").startswith((__name__, "importlib")):
        trace = trace.tb_next
    lines = "".join(traceback.format_exception(type(error), error, trace)).rstrip()
    failure = PluginError(f"the plug-in {name} failed:\n{lines}")
    failure.missing_module = error.name if isinstance(error, ModuleNotFoundError) else None
    return failure
