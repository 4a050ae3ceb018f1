"""Calibration with real agents. Only the test marked idle depends on how fast the machine is."""

import hashlib
import json
from contextlib import ExitStack, contextmanager

import pytest

from benchmarks.power_curve import measure
from ground.costs.profile import load_profile, save_profile
from ground.planning import make_plan
from ground.scenario import load_scenario, scenario_from_dict
from hil import testbed
from hil.bench.local import LocalAgent, stop_all
from hil.calibration import judge_profile
from hil.calibration.checkpoint import Checkpoint, check_output, partial_path, previous_path
from hil.calibration.recipe import QUICK, identity
from hil.calibration.runner import calibrate
from hil.calibration.tables import tabulate
from hil.imagery.footprint_tiles import tiles_for
from hil.virtual import VirtualBoards
from protocol.base.errors import InputError, SmecError
from protocol.plan import Satellite
from protocol.transport.keys import KeyPair
from tests.hil.imagery.located import AREA, CAMERA, located_scene
from tests.profiles import formula_profile

SCENARIO = """
task.frame_widths = [2]
camera = { width_px = 96, height_px = 64 }
cpu.cores = 2
compression.max_ratio = 8
"""
TINY = QUICK.model_copy(
    update={"tiles": 2, "strips": 2, "thin_strips": 2, "ratios": 2, "efforts": 2, "levels": 2}
    | {"core_counts": 2, "window_s": 0.05, "warm_up_s": 0.05}
)


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    return tmp_path / "scenario.toml"


def test_the_command_writes_a_profile_and_its_verdicts(smec, scenario, tmp_path):
    result = smec("calibrate", scenario, "-o", tmp_path / "profile.json", "--quick", "--json")
    assert result.returncode == 0, result.stderr
    (judged,) = json.loads(result.stdout)["boards"]
    assert (judged["power_label"], judged["frequency_control"]) == ("modelled", "emulated")
    assert {item["verdict"]["outcome"] for item in judged["power"]} == {"not assessed"}
    assert "2 busy cores: not assessed: the data are modelled" in result.stderr
    profile = load_profile(tmp_path / "profile.json")
    board = profile.board_for(19)
    assert profile.quick
    assert profile.imagery.synthetic
    assert "numpy" in board.software
    assert board == tabulate(board, profile.camera, Satellite(cores=2, max_frequency_hz=1.8e9, core_power_w=10))
    lossless, *_, lower, higher = board.operating_points("zstd", 1)
    assert (lossless.psnr_db, lossless.lossless_share) == (None, 1)
    assert higher.achieved_ratio == pytest.approx(8, rel=0.03)
    assert lower.psnr_db > higher.psnr_db >= higher.worst_psnr_db
    for hz in board.frequencies_hz:
        assert board.speed(hz, 1, waiting=False) == pytest.approx(hz / 1.8e9)
    assert {sample.chunk_bytes for sample in board.relay_samples if sample.bits} == {8192, 131072}
    assert not partial_path(tmp_path / "profile.json").exists()


@pytest.mark.slow
def test_an_interrupted_calibration_of_a_virtual_board_resumes(scenario, tmp_path, monkeypatch):
    out, add = tmp_path / "profile.json", Checkpoint.add

    def add_then_interrupt(self, *args, **samples):
        add(self, *args, **samples)
        if len(set(map(identity, self.samples[0]))) == 10:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "add", add_then_interrupt)
        with pytest.raises(KeyboardInterrupt):
            calibrate(load_scenario(scenario), out, board="pi4", depth=TINY)
    with pytest.raises(InputError, match="was interrupted"):
        load_profile(partial_path(out))
    early = load_profile(partial_path(out), unfinished=True).boards[0].samples
    with pytest.raises(InputError, match=r"another scenario.*--restart"):
        calibrate(load_scenario(scenario, ["compression.max_ratio=9"]), out, board="pi4", depth=TINY)

    profile = calibrate(load_scenario(scenario), out, board="pi4", depth=TINY, heat_s=1.5)
    (board,) = profile.boards
    assert any(sample.power_w and sample.temperature_c for sample in board.heat_samples)
    assert (board.thermal, judge_profile(profile)[0].heat.model) == (None, None)
    assert board.samples[: len(early)] == early
    assert set(map(identity, early)).isdisjoint(map(identity, board.samples[len(early) :]))
    assert (board.power_label, board.info.cycles_label) == ("simulated", "simulated")
    assert {(s.frequency_hz, s.busy_cores) for s in board.samples} == {(f, n) for f in (6e8, 18e8) for n in (0, 1, 4)}
    assert all("about a simulation" in item.fit.verdict.text for item in judge_profile(profile)[0].compression)
    assert not partial_path(out).exists()


def test_a_file_that_is_no_profile_is_never_overwritten(smec, scenario):
    result = smec("calibrate", scenario, "-o", scenario)
    assert (result.returncode, scenario.read_text()) == (2, SCENARIO)
    assert "choose another name" in result.stderr


def test_a_bad_output_is_refused_before_anything_is_measured(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        check_output(tmp_path, restart=False)
    with pytest.raises(InputError, match="does not exist"):
        check_output(tmp_path / "missing" / "profile.json", restart=False)
    partial_path(tmp_path / "profile.json").write_text("{")
    with pytest.raises(InputError, match="--restart discards"):
        check_output(tmp_path / "profile.json", restart=False)
    assert check_output(tmp_path / "profile.json", restart=True) is None


def test_the_profile_before_is_kept(tmp_path):
    out, old, new = tmp_path / "profile.json", formula_profile(), formula_profile().model_copy(update={"quick": True})
    save_profile(old, out)
    checkpoint = Checkpoint(out, new, check_output(out, restart=False))
    assert load_profile(out) == old
    checkpoint.finish(new)
    assert (load_profile(out), load_profile(previous_path(out))) == (new, old)


@contextmanager
def remote_boards(folder, kinds, **surroundings):
    """Virtual boards that the bench reaches as it would real ones: by address and stored key."""
    ground, entries = KeyPair.generate(), []
    ground.save(folder / "ground.key")
    with ExitStack() as stack:
        for satellite, kind in enumerate(kinds):
            (config,) = stack.enter_context(VirtualBoards(kind, 1, folder / kind, **surroundings)).configs
            agent = LocalAgent(kind, folder / f"agent-{kind}", ground.public, config)
            stack.callback(stop_all, [agent])
            agent.spawn()
            end = agent.await_ready()
            (folder / f"{kind}.pub").write_text(end.key)
            ports = {"control_port": end.control_port, "data_port": end.data_port}
            entries.append(testbed.Board(satellite=satellite, name=kind, host=end.host, **ports))
        yield testbed.Testbed(keys=folder, board=entries)


@pytest.mark.slow
def test_remote_boards_that_differ_each_get_their_own_tables(scenario, tmp_path):
    with remote_boards(tmp_path, ["pi4", "orin-nano"]) as bench:
        profile = calibrate(load_scenario(scenario, ["ring.satellites=3"]), tmp_path / "p.json", bench, depth=TINY)
    boards = [profile.board_for(satellite) for satellite in range(3)]
    assert [(board.name, board.power_label) for board in boards] == [
        ("pi4", "simulated"),
        ("orin-nano", "simulated"),
        ("local", "modelled"),
    ]
    assert [max(sample.busy_cores for sample in board.samples) for board in boards] == [4, 6, 1]
    # A paced host's levels follow from one core's cycles.
    assert [max(level.busy_cores for level in board.levels) for board in boards] == [4, 6, 2]
    assert all(board.relay for board in boards)


@pytest.mark.slow
def test_a_weak_supply_is_seen_through_the_drivers(scenario, tmp_path):
    alone = load_scenario(scenario, ["ring.satellites=1", "downlink.rate_gbps=1"])
    with remote_boards(tmp_path, ["pi4"], supply_v=4.5) as bench, pytest.raises(SmecError, match="voltage was low"):
        calibrate(alone, tmp_path / "p.json", bench, depth=QUICK)


@pytest.mark.idle
@pytest.mark.timeout(900)
@pytest.mark.parametrize("kind", ["pi4", "jetson-nano"])
def test_a_virtual_boards_power_curve_is_recovered_within_3_percent(kind):
    result = measure(kind, full=False)
    assert result["levels"] == 6 * 5
    assert result["worst_error_pct"] < 3


def test_a_task_with_an_area_is_calibrated_on_the_images_that_its_runs_capture(tmp_path):
    scene = located_scene(tmp_path / "scene.tif", size=30)
    scenario = scenario_from_dict({"task": {"area": AREA, "heading_deg": 37}, "camera": CAMERA}, tmp_path)
    depth = TINY.model_copy(update={"judges": False, "blocks": 0, "relay_s": 0.0})
    profile = calibrate(scenario, tmp_path / "profile.json", images=scene, depth=depth)
    captured = tiles_for(make_plan(scenario, "direct"), scene)
    assert set(profile.imagery.tiles) == {hashlib.sha256(tile.tobytes()).hexdigest() for tile in captured}
