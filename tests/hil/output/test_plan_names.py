import pytest

from hil.output.plan_names import capitalised


def test_a_sentence_gets_a_capital():
    assert capitalised("the paper's plan, from my.toml") == "The paper's plan, from my.toml"


@pytest.mark.parametrize("text", ["task.night: it is dark", "polar-plane.csv gives a ring", "data/plane is old"])
def test_a_key_or_a_file_keeps_its_spelling_at_the_start_of_a_sentence(text):
    assert capitalised(text) == text
