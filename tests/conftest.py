import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A shell starts background jobs with SIGINT ignored. The processes that tests interrupt would
# inherit that and never end, whereas a handler is reset to the default in a child.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared():
    """The folder of public graphs and test suites, which is not part of the repository."""
    folder = Path(os.environ.get("CRPQ_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "workload.jsonl").exists():
        pytest.skip("the public data is absent; set CRPQ_SHARED to its folder")
    return folder
