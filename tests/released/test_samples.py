"""Every version of a format that changes has a stored sample, and the newest is read whole."""

import json
import shutil

import pytest

from ground.checking.planfile import PLAN_FORMAT, load_plan
from ground.costs.profile import PROFILE_FORMAT
from hil.results.meters import METER_FORMAT
from hil.results.screening import CLOUD_COVER_FORMAT
from hil.studies.compare.results import COMPARISON_FORMAT
from hil.studies.logbook import LOGBOOK, StudyLog
from onboard.drivers.clock.clock_claims import SAVED_CLOCKS_FORMAT
from tests.paths import SAMPLES
from tests.released.test_stored import differences

FORMATS = {
    "plan": PLAN_FORMAT,
    "profile": PROFILE_FORMAT,
    "comparison": COMPARISON_FORMAT,
    "clocks": SAVED_CLOCKS_FORMAT,
    "meter": METER_FORMAT,
    "cloud-cover": CLOUD_COVER_FORMAT,
}


@pytest.mark.parametrize("name", FORMATS)
def test_each_version_has_a_sample_that_opens(name):
    for version in range(1, FORMATS[name].version + 1):
        assert FORMATS[name].read(SAMPLES / f"{name}-v{version}.json").version == FORMATS[name].version


@pytest.mark.parametrize("name", ["plan-v2", "plan-mission-v2", "comparison-v2", "clocks-v2", "cloud-cover-v1"])
def test_nothing_in_a_sample_is_lost_or_changed(name):
    path = SAMPLES / f"{name}.json"
    found = FORMATS[name.rpartition("-")[0].removesuffix("-mission")].read(path).model_dump_json()
    assert differences(json.loads(found), json.loads(path.read_text())) == []


def test_a_stored_plan_of_version_2_passes_the_checker():
    assert load_plan(SAMPLES / "plan-v2.json").boards == 2
    assert [task.name for task in load_plan(SAMPLES / "plan-mission-v2.json").tasks] == ["north", "south"]


def test_a_stored_study_can_be_resumed(tmp_path):
    shutil.copyfile(SAMPLES / "study-v1.jsonl", tmp_path / LOGBOOK)
    recipe = json.loads((tmp_path / LOGBOOK).read_text().splitlines()[0])["recipe"]
    assert [run.name for run in StudyLog(tmp_path, recipe, ()).runs] == ["optimal", "common-ratio"]
