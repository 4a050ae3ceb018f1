"""Fuzzes the message decoders with atheris: `python -m tests.protocol.messages.fuzz CORPUS -max_total_time=60`.

Any exception but WireError is a finding.
"""

import sys
import zlib
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["protocol", "onboard", "ground"]):
    from onboard.dataplane.mission.mission_node import MissionNode
    from onboard.dataplane.task_node import TaskNode
    from protocol.messages import control
    from protocol.messages.control import TELEMETRY, UPLINK, Command
    from protocol.messages.reassembly import Reassembly
    from protocol.messages.traffic import TRAFFIC, Ack, Chunk, Poll, StripTransfer
    from protocol.messages.wire import WireError, pack
    from protocol.plan import Camera
    from protocol.plan.parts import parts_of
    from protocol.plan.segmentation import Job
    from tests.missions import small_mission, way
    from tests.plans import hand_plan

PLAN = hand_plan(satellites=3, widths=[1], camera=Camera(width_px=2, height_px=2, bands=1, bits_per_sample=8))
PARTS = [parts_of(plan)[1] for plan in (PLAN, small_mission())]
PAYLOAD = b"data"


def try_input(data):
    """Traffic that decodes also goes through a satellite and the ground's reassembly."""
    for reader in (UPLINK, TELEMETRY):
        with suppress(WireError):
            message = reader.unpack(data)
            assert reader.unpack(pack(message)) == message
    try:
        message = TRAFFIC.unpack(data)
    except WireError:
        return
    if isinstance(message, Chunk):
        message = message.model_copy(update={"crc": zlib.crc32(PAYLOAD)})
    for plan, mission in PARTS:
        load = control.Load(satellite=1, plan=plan, mission=mission, neighbours=())
        node = (MissionNode if mission else TaskNode)(message.run, load, lambda *_: PAYLOAD)
        node.start(control.Start(start_s=0.0), 0.0)
        node.receive(0, message, PAYLOAD, 0.1)
        for now in (0.1, 1.0):
            for outgoing in node.advance(now):
                pack(outgoing.message)
        node.activity(now)
    if isinstance(message, Chunk):
        Reassembly(1024).add(message.transfer, message.offset, PAYLOAD, message.ideal_s)


def seeds():
    job = Job(satellite=2, ratio=4, frequency_hz=1e9)
    orders = [
        control.Load(satellite=0, plan=PLAN, neighbours=(control.Peer(satellite=1, host="h", port=1, key="0" * 40),)),
        control.Stage(offset=0, data=PAYLOAD, digest="0" * 64),
        control.Assign(assignments=(control.Assignment(strip=0, attempt=1, job=job),)),
    ]
    done = control.JobDone(strip=0, attempt=0, core=0, arrived_s=0, started_s=1, finished_s=2)
    route = way(600, [(0, 1, True), (0.5, 2, True)], 1, [(0.5, 3, False)])
    transfers = [
        StripTransfer(strip=0, attempt=0, stage=stage, size=4, job=job, itinerary=route)
        for stage in ("scatter", "gather")
    ]
    return map(
        pack,
        [
            *(Command(id="1", boot="b", run="r", expires_s=1, order=order) for order in orders),
            control.Reply(id="1", first=control.Reply(id="1", result=control.AuditReply(number=1, strips=(1, 2)))),
            control.Status(ping_s=0, clock_s=0, boot="b", incarnation="i", run="r", state="idle", entries=(done,)),
            *(Chunk(run="r", sequence=1, transfer=transfer, offset=0, crc=0, ideal_s=0) for transfer in transfers),
            Poll(run="r", sequence=1),
            Ack(run="r", sequences=(1, 2), reach=1),
        ],
    )


if __name__ == "__main__":
    corpus = Path(sys.argv[1])
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    atheris.Setup([*sys.argv, f"-artifact_prefix={corpus}-"], try_input)
    atheris.Fuzz()
