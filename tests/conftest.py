import os
from pathlib import Path

import hypothesis
import pytest

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def outside_data():
    """The folder of files that Auryn, CARLsim and fast_matrix_market wrote."""
    folder = os.environ.get("SPIKEMAT_TEST_DATA")
    if not folder:
        pytest.skip("SPIKEMAT_TEST_DATA does not name a folder of other programs' files")
    return Path(folder)
