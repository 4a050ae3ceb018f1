import json

import pytest

from ground.costs.joining import with_boards
from ground.costs.profile import load_profile, save_profile
from protocol.base.errors import InputError
from tests.paths import SAMPLES
from tests.plans import CAMERA
from tests.profiles import formula_board, formula_profile

SAMPLE = SAMPLES / "profile-v1.json"


def test_the_version_1_sample_opens_with_its_tables_and_saves_unchanged(tmp_path):
    profile = load_profile(SAMPLE)
    board = profile.board_for(7)
    assert board.frequencies_hz == [0.6e9, 1.8e9]
    assert board.power(1.8e9, 4) == (pytest.approx(6.0, rel=0.05), "simulated")
    assert board.speed(0.6e9, waiting=False) == pytest.approx(1 / 3)
    assert [point.ratio for point in board.operating_points("zstd", 1)] == [1, 1.5, 8]
    save_profile(profile, tmp_path / "copy.json")
    assert load_profile(tmp_path / "copy.json") == profile


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.update(version=2), "version 2 is newer"),
        (lambda data: data.update(format="smec-plan"), "not a profile"),
        (lambda data: data.update(complete=False), "was interrupted"),
        (lambda data: data["boards"].append(data["boards"][0]), "two boards stand for the same satellite"),
        (lambda data: data["boards"][0]["levels"][1].update(power_w=float("nan")), r"boards\.0\.levels\.1\.power_w"),
        (lambda data: data["boards"][0]["levels"][1].update(speed=None), "needs a speed"),
        (lambda data: data["boards"][0]["points"][0].update(ratio=None), "has a ratio"),
        (lambda data: data["boards"][0]["levels"].append(data["boards"][0]["levels"][0]), "level is listed twice"),
        (lambda data: data["boards"][0]["points"].append(data["boards"][0]["points"][0]), "point is listed twice"),
    ],
)
def test_a_bad_profile_is_refused_with_the_file_and_the_cause(tmp_path, change, message):
    data = formula_profile().model_dump(mode="json")
    change(data)
    (tmp_path / "bad.json").write_text(json.dumps(data))
    with pytest.raises(InputError, match=f"bad.json: .*{message}"):
        load_profile(tmp_path / "bad.json")


@pytest.mark.parametrize(("method", "label"), [("CPU time x 2 GHz", "estimated"), ("hardware counter", "measured")])
def test_stored_cycles_that_came_from_cpu_time_are_called_estimated(tmp_path, method, label):
    data = formula_profile().model_dump(mode="json")
    data["boards"][0]["info"].update(cycles_method=method, cycles_label="measured")
    data["boards"][0]["host_speed"] = 1.5
    (tmp_path / "old.json").write_text(json.dumps(data))
    old = load_profile(tmp_path / "old.json")
    assert (old.boards[0].info.cycles_label, old.host_speeds(2)) == (label, {})


def test_values_between_measurements_are_interpolated():
    board = formula_board(ratios=(2, 4), cycles_per_bit=lambda ratio: 1.8 * ratio, fixed_s=1e-3)
    assert board.strip_seconds("zstd", 1, 1e6, 3, 1e9, 2) == pytest.approx((1e-3 + 3e-3) * 1.8)
    assert board.power(1e9, 2.5) == (pytest.approx(2 + 2.5 / 1.8**3), "measured")
    assert board.speed(1.8e9 * (1 + 1e-6), 0.3) == 1
    assert board.relay.seconds(8e6, 1000) == pytest.approx(8e6 * 2e-10 + 1000 * 1e-4)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda board: board.strip_seconds("zstd", 1, 1e6, 21, 1e9), "ratios of 1.5 to 20, not 21"),
        (lambda board: board.strip_seconds("zstd", 1, 1e6, 1.2, 1e9), "ratios of 1.5 to 20, not 1.2"),
        (lambda board: board.strip_seconds("zstd", 9, 1e6, 2, 1e9), "no ratios for zstd at effort 9"),
        (lambda board: board.speed(0.5e9), "0.6 to 1.8 GHz, not 0.5"),
        (lambda board: board.power(2e9, 1), "0.6 to 1.8 GHz, not 2"),
        (lambda board: board.power(0.9e9, 5), "0 to 4 busy cores at 0.9 GHz, not 5"),
        (lambda board: board.power(float("nan"), 1), "not nan"),
        (lambda board: board.model_copy(update={"levels": ()}).power(1e9, 1), "no measurement for 1 GHz"),
    ],
)
def test_nothing_is_extrapolated(ask, message):
    with pytest.raises(InputError, match=message):
        ask(formula_board())


def test_a_named_board_comes_before_the_usual_one():
    profile = formula_profile(formula_board("usual"), formula_board("special", satellites=(2, 3)))
    assert [profile.board_for(n).name for n in (1, 2)] == ["usual", "special"]
    assert formula_profile(profile.boards[1]).board_for(1).name == "special"
    with pytest.raises(InputError, match="no board for satellite 1"):
        formula_profile(profile.boards[1], formula_board("other kind", satellites=(0,), cores=2)).board_for(1)


def test_another_depth_is_refused_and_another_size_is_flagged():
    profile = formula_profile()
    assert profile.check_camera(CAMERA) == []
    assert "64 x 48 pixels, not 128 x 48" in profile.check_camera(CAMERA.model_copy(update={"width_px": 128}))[0]
    with pytest.raises(InputError, match="bits_per_sample = 8, not 12"):
        profile.check_camera(CAMERA.model_copy(update={"bits_per_sample": 12}))


def test_joined_profiles_remember_the_plug_ins_of_each():
    first = formula_profile()
    second = first.model_copy(update={"plugins": {"shrink": "0" * 64}})
    assert with_boards([first, second], first.boards).plugins == second.plugins
