import pytest

from hil.output.format_numbers import counted, data_size, figure, percent, plus_minus


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.0, "0"), (0.012345, "0.0123"), (1.5, "1.50"), (621.4, "621"), (999.7, "1,000"), (-42.0, "-42.0")],
)
def test_figures_have_three_digits(value, text):
    assert figure(value) == text


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((1.1, 0.0564), "1.100 ± 0.056"),
        ((1.3, 2.04), "1.3 ± 2.0"),
        ((5.0, 0.0996), "5.00 ± 0.10"),
        ((0.9, 0.036, "+"), "+0.900 ± 0.036"),
        ((-12.6, 2636, "+"), "-13 ± 2,600"),
        ((0.3, 1e-17, "+"), "+0.300 ± 0"),
        ((0, 0, "+"), "0 ± 0"),
    ],
)
def test_a_value_ends_where_its_error_does(numbers, text):
    assert plus_minus(*numbers) == text


def test_a_gross_percentage_has_no_decimals():
    assert [percent(value) for value in (9.96, 481122.6)] == ["10.0 %", "481,123 %"]


def test_only_a_count_of_one_is_singular():
    assert [counted(count, "frame") for count in (0, 1, 2)] == ["0 frames", "1 frame", "2 frames"]


@pytest.mark.parametrize(("size_bytes", "text"), [(999_000, "999 kB"), (999_990, "1.00 MB"), (999.9e6, "1.00 GB")])
def test_a_size_that_rounds_to_a_thousand_takes_the_next_unit(size_bytes, text):
    assert data_size(8 * size_bytes) == text
