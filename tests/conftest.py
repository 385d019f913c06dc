import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def outside_data():
    """The folder of other people's meshes and measurements, which the project does not ship."""
    folder = os.environ.get("NNCONTROL_TEST_DATA")
    if not folder:
        pytest.skip("NNCONTROL_TEST_DATA is not set")
    return Path(folder)
