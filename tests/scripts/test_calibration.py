import pytest

from scripts import calibration


def test_only_a_real_source_is_confirmed(tmp_path, capsys):
    figure = tmp_path / "power.png"
    calibration.main(
        ["--trials", "1", "--power-trials", "1", "--brightnesses", "1", "200", "--figure", str(figure)]
    )
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines() if "| " in line]
    assert [row[0] for row in rows[1:5]] == list(calibration.SKIES)
    assert {count for row in rows[1:5] for count in row[1:5]} == {"0", "–"}
    assert rows[-2:] == [["empty sky", "0", "1"], ["diffuse sky", "0", "1"]]
    assert figure.read_bytes().startswith(b"\x89PNG")


def test_the_search_finds_a_peak_that_it_was_not_told_of():
    trial = calibration.Trial(calibration.SKIES["empty"], brightness=100, seed=0)
    assert trial.strongest_spurious_peak() == calibration.SOURCE
    assert trial.verdict(calibration.SOURCE, alpha=0.01) == "rejected"


def test_false_claims_are_counted():
    trial = calibration.Trial(calibration.SKIES["empty"], brightness=100, seed=0)
    trial.truth = 3 * calibration.BRIGHT
    assert trial.false_claims(0.01) == dict.fromkeys(calibration.CLAIMS, True)


def test_the_interval_has_its_closed_form_at_zero():
    assert calibration.interval(0, 200) == pytest.approx((0, 100 * (1 - 0.025 ** (1 / 200))))
