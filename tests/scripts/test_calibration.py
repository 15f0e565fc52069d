import numpy as np
import pytest

from scripts import calibration


def test_only_a_real_source_is_confirmed(tmp_path, capsys):
    figure = tmp_path / "power.png"
    calibration.main(
        ["--trials", "2", "--power-trials", "1", "--brightnesses", "1", "200", "--figure", str(figure)]
    )
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines() if "| " in line]
    for _, _, rejected, undecided, not_rejected, no_structure, _ in rows[1:5]:
        assert (int(rejected), int(undecided), int(not_rejected) + int(no_structure)) == (0, 0, 2)
    assert rows[-2:] == [["empty sky", "0", "1"], ["diffuse sky", "0", "1"]]
    assert figure.read_bytes().startswith(b"\x89PNG")


def test_the_search_finds_a_peak_that_it_was_not_told_of():
    trial = calibration.Trial(floor=0.0, brightness=100, seed=0)
    assert trial.strongest_spurious_peak() == calibration.SOURCE
    assert trial.outcome(calibration.SOURCE, alpha=0.01) == "rejected"


def test_coverage_needs_both_limits():
    trial = calibration.Trial(floor=0.0, brightness=0, seed=0)
    trial.true_residual = 0.99 * trial.estimate.epsilon
    assert trial.truth_is_credible(0.01)
    trial.true_residual = 1.01 * trial.estimate.epsilon
    assert not trial.truth_is_credible(0.01)
    trial.true_residual, trial.truth = 0.0, 3 * trial.truth + np.eye(32)
    assert not trial.truth_is_credible(0.01)


def test_the_interval_has_its_closed_form_at_zero():
    assert calibration.interval(0, 200) == pytest.approx((0, 100 * (1 - 0.025 ** (1 / 200))))
