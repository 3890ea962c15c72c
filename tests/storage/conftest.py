import pytest

from crpq_store.storage import log
from crpq_store.store import GraphStore


@pytest.fixture
def path(tmp_path):
    return tmp_path / "app.crpqdb"


@pytest.fixture(params=["memory", "file"])
async def store(request, path):
    async with GraphStore(path if request.param == "file" else None) as opened:
        yield opened


@pytest.fixture
def frequent_checkpoints(monkeypatch):
    monkeypatch.setattr(log, "SMALLEST_ALLOWANCE", 1000)
