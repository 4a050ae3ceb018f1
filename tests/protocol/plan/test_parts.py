from protocol.messages.control import UPLINK, Command, Load
from protocol.plan.parts import parts_of
from protocol.plan.segmentation import FrameCutter, cut
from tests.missions import small_mission
from tests.plans import hand_plan


def test_each_source_cuts_its_own_frames_into_the_strips_of_the_whole_plan():
    plan, strips = small_mission(), {}
    for satellite, (bare, mission) in enumerate(parts_of(plan)):
        order = Load(satellite=satellite, plan=bare, mission=mission, neighbours=())
        load = UPLINK.unpack(UPLINK.pack(Command(id="", boot="", run="", expires_s=0, order=order))).order
        cutter = FrameCutter(load.plan)
        assert [own.index for own in load.mission.frames] == {0: [0, 1], 2: [2, 3]}.get(satellite, [])
        strips |= {own.index: cutter.cut(own.frame, own.index, own.first_strip) for own in load.mission.frames}
    assert strips == dict(enumerate(cut(plan)))


def test_every_strip_of_a_mission_has_the_itinerary_of_its_share():
    plan = small_mission()
    for frame, strips in zip(plan.frames, cut(plan), strict=True):
        for share in (*frame.segments, *frame.direct):
            rows = sum(strip.rows for strip in strips if strip.itinerary == share.itinerary)
            assert rows * plan.camera.row_bits == share.bits


def test_every_satellite_of_a_short_task_gets_every_frame():
    plan = hand_plan()
    assert parts_of(plan) == [(plan, None)] * 4
