import pytest

from onboard import cli


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--control-port=70000", "a port from 0 to 65535"),
        ("--data-port=-1", "a port from 0 to 65535"),
        ("--clock-offset-s=nan", "a finite number"),
        ("--clock-drift-ppm=inf", "a finite number"),
    ],
)
def test_a_number_that_the_agent_cannot_use_is_refused(option, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        cli._parser().parse_args(["run", "--key=a", "--ground-key=b", "--state=c", option])
    assert message in capsys.readouterr().err
