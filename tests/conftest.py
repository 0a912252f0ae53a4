import os
from pathlib import Path

import hypothesis
import jax
import pytest

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def compile_quickly(request):
    """Most tests take longer to compile than to run. This spares LLVM's passes, not XLA's own."""
    jax.config.update("jax_disable_most_optimizations", "slow" not in request.keywords)


@pytest.fixture(scope="session")
def outside_data():
    """The folder of files that Auryn, CARLsim and fast_matrix_market wrote."""
    folder = os.environ.get("SPIKEMAT_TEST_DATA")
    if not folder:
        in_ci = os.environ.get("CI", "").lower() not in ("", "0", "false")
        give_up = pytest.fail if in_ci else pytest.skip
        give_up("SPIKEMAT_TEST_DATA does not name a folder of other programs' files")
    return Path(folder)


@pytest.fixture
def compilations():
    """A list that gains an item whenever XLA compiles."""
    seen = []

    def listen(event, _, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert seen.pop()  # or JAX has renamed the event
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
