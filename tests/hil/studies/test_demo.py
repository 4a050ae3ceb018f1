import pytest

from hil.commands.run import demo
from hil.studies import demo as la_palma
from protocol.base.errors import InputError


@pytest.mark.parametrize(
    ("options", "cause"), [({"faults": ["kill:20@1"]}, "satellites are 0 to 19"), ({"time_scale": -1}, "--time-scale")]
)
def test_a_bad_option_is_refused_before_anything_is_measured(options, cause, tmp_path, monkeypatch):
    monkeypatch.setattr(la_palma, "measure", lambda *_: pytest.fail("it calibrated first"))
    with pytest.raises(InputError, match=cause):
        demo(out=tmp_path / "run", **options)
