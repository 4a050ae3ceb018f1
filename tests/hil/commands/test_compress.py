import json

import numpy as np
import pytest

from hil.commands.compress import compress
from hil.imagery import read_image, synthetic_scene, write_image
from tests.hil.imagery.rasters import CASES


@pytest.fixture
def folder(tmp_path):
    write_image(tmp_path / "São Tomé.png", synthetic_scene(96, 160))
    return tmp_path


def test_both_commands_report_the_ratio_and_psnr_of_the_files(smec, folder):
    there = json.loads(smec("compress", "São Tomé.png", "--ratio", 8, "-o", "a.smec", "--json", cwd=folder).stdout)
    back = smec("decompress", "a.smec", "-o", "a.png", "--original", "São Tomé.png", cwd=folder).stdout
    error = read_image(folder / "a.png")[0].astype(float) - synthetic_scene(96, 160)
    assert there["ratio"] == 96 * 160 * 3 / (folder / "a.smec").stat().st_size == pytest.approx(8, rel=0.02)
    assert there["psnr_db"] == pytest.approx(10 * np.log10(255**2 / np.mean(error**2)))
    assert there["ns_per_bit"] == pytest.approx(there["cpu_s"] * 1e9 / (96 * 160 * 24))
    assert f"ratio  {there['ratio']:.3f}" in back
    assert f"PSNR   {there['psnr_db']:.2f} dB" in back


def test_cycles_that_come_from_cpu_time_are_labelled_estimated(folder, monkeypatch, capsys):
    monkeypatch.setattr("onboard.drivers.boards.paced.counter_problem", lambda: "no cycle counter")
    compress(folder / "São Tomé.png", as_json=True)
    assert json.loads(capsys.readouterr().out)["cycles_label"] == "estimated"
    compress(folder / "São Tomé.png")
    assert "a raw bit (estimated; CPU time x" in capsys.readouterr().out


def test_twelve_bits_in_five_bands_come_back_exactly(smec, tmp_path):
    pixels = synthetic_scene(40, 64, 5, 12)
    write_image(tmp_path / "a.tif", pixels)
    done = smec("compress", "a.tif", "--bits", 12, "--codec", "xz", "--effort", 6, "-o", "a.smec", cwd=tmp_path)
    assert "xz 6, lossless" in done.stdout
    assert "PSNR   identical" in done.stdout
    result = json.loads(smec("decompress", "a.smec", "-o", "b.tif", "--json", cwd=tmp_path).stdout)
    assert result["raw_bytes"] == pixels.size * 1.5
    assert np.array_equal(read_image(tmp_path / "b.tif")[0], pixels)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compress", "São Tomé.png", "--ratio", "nan"], "--ratio nan: a ratio is from 1 to 1000"),
        (["compress", "São Tomé.png", "--effort", "20"], "zstd has efforts 1 to 19, not 20"),
        (["compress", "São Tomé.png", "-o", "old.smec"], "old.smec: the file exists; --force replaces it"),
        (["compress", "São Tomé.png", "-o", "São Tomé.png", "--force"], "it is the input"),
        (["decompress", "old.smec", "-o", "new.png"], "old.smec: the segment is truncated or damaged"),
        (["decompress", "São Tomé.png"], "São Tomé.png: not a segment"),
        (["decompress", "gone.smec"], "gone.smec: no such file"),
    ],
)
def test_bad_input_gets_one_message_and_changes_no_file(smec, folder, arguments, message):
    (folder / "old.smec").write_bytes(b"\xa1 cut short")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    done = smec(*arguments, cwd=folder)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert message in done.stderr
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_an_11_bit_scene_in_a_16_bit_file_is_judged_at_11_bits(smec, tmp_path):
    scene = CASES / "narrow-range.tif"
    done = smec("compress", scene, "--ratio", 4, "-o", "a.smec", "--json", cwd=tmp_path)
    back = smec("decompress", "a.smec", "-o", "a.tif", "--original", scene, "--json", cwd=tmp_path)
    result, error = json.loads(done.stdout), read_image(tmp_path / "a.tif")[0].astype(float) - read_image(scene)[0]
    assert (result["bits_per_sample"], result["raw_bytes"]) == (11, 64 * 64 * 11 / 8)
    assert result["psnr_db"] == pytest.approx(10 * np.log10(2047**2 / np.mean(error**2)))
    assert json.loads(back.stdout)["psnr_db"] == result["psnr_db"]
    assert "need 11 bits" in done.stderr


def test_8_bit_values_in_a_16_bit_file_are_coded_as_8_bits(smec, tmp_path):
    write_image(tmp_path / "a.tif", synthetic_scene(40, 64).astype("u2"))
    assert "3 x 8 bits" in smec("compress", "a.tif", cwd=tmp_path).stdout
