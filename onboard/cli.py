"""The `smec-agent` command. It uses argparse, so that a board's install stays lean."""

import argparse
import contextlib
import json
import logging
import math
import os
import sys
from pathlib import Path

from protocol.base import plugins
from protocol.base.errors import SmecError
from protocol.base.priority import GIL_SWITCH_S, collect_garbage_seldom, use_one_math_thread


def _ohms(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a number of ohms above zero, such as 0.1, not {text!r}")


def _port(text: str) -> int:
    """ZeroMQ would take a larger number modulo 65536, and listen on a port that nobody named."""
    with contextlib.suppress(ValueError):
        if 0 <= int(text) <= 65535:
            return int(text)
    raise argparse.ArgumentTypeError(f"must be a port from 0 to 65535, not {text!r}")


def _finite(text: str) -> float:
    with contextlib.suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a finite number, not {text!r}")


def _parser() -> argparse.ArgumentParser:
    from protocol.messages.control import CONTROL_PORT, DATA_PORT

    parser = argparse.ArgumentParser(prog="smec-agent", description="Plays one satellite of an smec-testbed ring.")
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command")
    run = commands.add_parser(
        "run",
        help="serve a ground station",
        epilog="Example: smec-agent run --key agent.key --ground-key ground.pub --state state --bind 0.0.0.0",
    )
    run.add_argument("--key", type=Path, required=True, help="file with this agent's secret key")
    run.add_argument("--ground-key", type=Path, required=True, help="file with the ground's public key")
    run.add_argument("--state", type=Path, required=True, help="folder for staged images and saved clock settings")
    run.add_argument("--bind", default="127.0.0.1", help="address to listen on (default: loopback)")
    run.add_argument("--control-port", type=_port, default=CONTROL_PORT, help="0 takes a free port")
    run.add_argument("--data-port", type=_port, default=DATA_PORT, help="0 takes a free port")
    run.add_argument("--board", choices=("paced", "hardware", "virtual"), default="paced", help="how clocks are set")
    run.add_argument("--exit-with-parent", action="store_true", help="end when standard input closes")
    run.add_argument("--clock-offset-s", type=_finite, default=0.0, help="shift this agent's clock, to test timing")
    run.add_argument("--clock-drift-ppm", type=_finite, default=0.0, help="make that clock drift, to test timing")
    probe = commands.add_parser(
        "probe", help="print what this host can set and measure", epilog="Example: smec-agent probe --json"
    )
    probe.add_argument("--json", action="store_true", help="print one JSON object on stdout")
    for command in (run, probe):
        command.add_argument("--meter", default="auto", help="which power meter to read")
        command.add_argument("--shunt-ohms", type=_ohms, help="the shunt of an INA219, an INA226 or a bare INA3221")
        command.add_argument(
            "--plugin",
            type=Path,
            action="append",
            default=[],
            metavar="FILE.py",
            help="a plug-in file that the agent may run; repeatable",
        )
        command.add_argument("--root", type=Path, default=Path("/"), help="a folder that stands for /")
    return parser


def _run(args: argparse.Namespace) -> None:
    from onboard.agent import Address
    from onboard.drivers.boards.board import BoardConfig
    from onboard.service import Service, ServiceSettings
    from protocol.transport.keys import KeyPair, read_key
    from protocol.transport.ports import SystemClock

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("protocol.transport.sockets").setLevel(logging.WARNING)
    sys.setswitchinterval(GIL_SWITCH_S)
    if args.exit_with_parent and os.getpgrp() != os.getpid():
        # In its own process group the agent does not get the terminal's Ctrl-C, so the parent can end the run in order
        # and collect the last counters. And if the parent is killed while this process is stopped, the kernel wakes
        # the orphaned group and sends it SIGHUP.
        os.setpgid(0, 0)
    service = Service(
        ServiceSettings(
            keys=KeyPair.load(args.key),
            ground_key=read_key(args.ground_key),
            address=Address(args.bind, args.control_port, args.data_port),
            state_dir=args.state,
            board=BoardConfig(kind=args.board, root=args.root, meter=args.meter, shunt_ohms=args.shunt_ohms),
            clock=SystemClock(args.clock_offset_s, args.clock_drift_ppm),
            lifeline=sys.stdin.fileno() if args.exit_with_parent else None,
        )
    )
    ports = {"control_port": service.agent.address.control_port, "data_port": service.agent.address.data_port}
    service.serve(lambda: print(json.dumps(ports), flush=True))


def _probe(args: argparse.Namespace) -> None:
    from onboard.probe import probe, render

    found = probe(args.root, args.meter, args.shunt_ohms)
    print(json.dumps(found, indent=2) if args.json else render(found))


def main() -> None:
    use_one_math_thread()
    collect_garbage_seldom()
    parser = _parser()
    args = parser.parse_args()
    try:
        if args.version:
            from importlib.metadata import version

            print(f"smec-testbed {version('smec-testbed')}")
        elif args.command is None:
            parser.error("give a command: run or probe")
        else:
            plugins.offer(map(plugins.read, args.plugin))
            {"run": _run, "probe": _probe}[args.command](args)
    except (SmecError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status if isinstance(error, SmecError) else 1)
