"""The script that measures the local test, at a small size."""

import pytest

from scripts.local_calibration import main


def rows(capsys, *arguments):
    main(list(arguments))
    lines = capsys.readouterr().out.strip().splitlines()[2:]
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]


def test_a_right_model_gives_no_false_claim(capsys):
    radio, mri = rows(capsys, "false_claims", "--repeats", "4")
    assert int(radio[2]) >= 16 and radio[3:5] == mri[3:5] == ["0", "0"]


@pytest.mark.slow
def test_no_model_error_but_a_sharp_alias_gives_a_false_detection(capsys):
    table = rows(capsys, "model_errors", "--trials", "1")
    assert len(table) == 12 and {row[0] for row in table if row[2] != "0"} <= {"A folded rim"}


@pytest.mark.slow
def test_sources_of_twelve_sigma_are_detected(capsys):
    table = rows(capsys, "sensitivity", "--side", "128", "--sources", "2")
    assert all(int(row[4]) >= 1 for row in table if row[1] == "1.5")
