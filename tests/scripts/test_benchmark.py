from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_table_for_a_gpu_can_be_filled_on_the_cpu(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    from benchmarks import gpu

    head, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in gpu.table("cpu", (64,)))
    assert [row[0] for row in rows] == ["MAP, 64²", "The paper's test, 64²", "16 local tests, 64²"]
    assert all(len(row) == len(head) and row[-2] == row[-1] for row in rows)
