import dataclasses

import pytest

from buqo_torch.inference.local.tuning import TUNING


@pytest.fixture
def tuned():
    """Changes the local test's numbers for one test."""
    before = dataclasses.asdict(TUNING)
    yield vars(TUNING).update
    vars(TUNING).update(before)
