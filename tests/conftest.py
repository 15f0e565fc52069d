import os
from pathlib import Path

import pytest

# Parallel workers each keep to one core. This must be set before torch loads.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def shared():
    """The folder that holds `data/` and `reference/`, which are not part of the project."""
    folder = Path(os.environ.get("BUQO_TEST_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip(f"no public test data in {folder}; set BUQO_TEST_DATA to their folder")
    return folder
