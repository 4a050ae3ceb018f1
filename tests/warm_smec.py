"""Runs `smec` in processes that are forked from one which has done its imports, since those take seconds each time.

Each command still has a process, a folder, an environment and an exit status of its own. What depends on a cold start,
such as which modules a command loads, needs `cold_smec`.
"""

import gc
import importlib
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.paths import ROOT

WARM = ("hil.cli", "hil.bench.runner", "hil.report.publish", "hil.calibration", "ground.planning.paper.planner")
LARGEST_REQUEST = 2**20


def cold_smec(*args, cwd=None, timeout=240):
    command = [sys.executable, "-m", "hil", *map(str, args)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=timeout)


class WarmSmec:
    """Call it as `cold_smec`, from any thread. Without `report`, a run draws none, which saves two seconds."""

    def __init__(self):
        self._requests, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._server = subprocess.Popen(
                [sys.executable, "-m", __name__, str(theirs.fileno())],
                cwd=ROOT,
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
            )

    def close(self):
        self._requests.close()
        self._server.wait()

    def __call__(self, *args, cwd=None, timeout=240, report=True):
        words = list(map(str, args))
        request = {"words": words, "cwd": str(Path(cwd or ".").resolve()), "environment": dict(os.environ)}
        request["report"] = report
        ours, theirs = socket.socketpair()
        with ours, tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
            with theirs:
                socket.send_fds(
                    self._requests, [json.dumps(request).encode()], [end.fileno() for end in (out, err, theirs)]
                )
            ours.settimeout(timeout)
            with ours.makefile() as answers:
                pid = int(answers.readline())
                try:
                    status = int(answers.readline())
                except BaseException:
                    os.kill(pid, signal.SIGKILL)
                    raise
            out.seek(0)
            err.seek(0)
            return subprocess.CompletedProcess(["smec", *words], status, out.read(), err.read())


def _serve(requests):
    """Returns only in a process that is to be a command. Its parent reports its id and its exit status."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        message, descriptors, *_ = socket.recv_fds(requests, LARGEST_REQUEST, 3)
        if not message:
            sys.exit()
        if os.fork() == 0:
            break
        for descriptor in descriptors:
            os.close(descriptor)
    requests.close()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    out, err, answers = descriptors
    if pid := os.fork():
        try:
            os.write(answers, b"%d\n" % pid)
            os.write(answers, b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        finally:
            os._exit(0)
    os.dup2(out, sys.stdout.fileno())
    os.dup2(err, sys.stderr.fileno())
    for descriptor in descriptors:
        os.close(descriptor)
    return json.loads(message)


if __name__ == "__main__":
    importlib.import_module("protocol.base.priority").use_one_math_thread()
    modules = {name: importlib.import_module(name) for name in WARM}
    gc.freeze()  # Or each command's collector would copy all of this memory.
    asked = _serve(socket.socket(fileno=int(sys.argv[1])))
    os.chdir(asked["cwd"])
    os.environ.clear()
    os.environ.update(asked["environment"])
    tempfile.tempdir = None
    sys.path[0] = asked["cwd"]  # As with `python -m hil`.
    if not asked["report"]:
        modules["hil.report.publish"].write_run_report = lambda run: None
    sys.argv = ["smec", *asked["words"]]
    modules["hil.cli"].main()
