"""The FastAPI example."""

import json

import anyio
import pytest
from fastapi.testclient import TestClient

from crpq_store import connect
from examples.service import app
from tests.net.harness import socket_path


def depends(length):
    return [[f"p{i}", "depends_on", f"p{i + 1}"] for i in range(length)]


@pytest.fixture(autouse=True)
def store_file(tmp_path, monkeypatch):
    monkeypatch.setenv("CRPQ_STORE", str(tmp_path / "packages.crpqdb"))
    monkeypatch.delenv("CRPQ_LISTEN", raising=False)


def test_writes_are_atomic_and_outlive_the_service():
    with TestClient(app) as client:
        assert client.post("/edges", json={"add": depends(3)}).json() == {"removed": 0, "added": 3}
        refused = client.post("/edges", json={"remove": depends(3), "add": [["a", "", "b"]]})
        assert refused.status_code == 422
        assert "row 1" in refused.json()["detail"]
    with TestClient(app) as client:
        answer = client.get("/dependencies", params={"package": "p1"}).json()
        assert answer == {"dependencies": ["p2", "p3"], "warnings": []}
        answer = client.get("/dependencies", params={"package": 'p1", X), _(X'}).json()
        assert answer["dependencies"] == []
        assert answer["warnings"]


def test_a_large_answer_is_streamed():
    with TestClient(app) as client:
        client.post("/edges", json={"add": depends(200)})
        with client.stream("GET", "/closure") as response:
            assert "content-length" not in response.headers
            rows = [json.loads(line) for line in response.iter_lines()]
    pairs = [(row["Package"], row["Dependency"]) for row in rows]
    assert sorted(pairs) == sorted((f"p{i}", f"p{j}") for j in range(201) for i in range(j))


def test_the_live_store_can_be_served_too(monkeypatch):
    async def edges(address):
        async with connect(address) as remote:
            return (await remote.stats()).edges

    with socket_path() as path:
        monkeypatch.setenv("CRPQ_LISTEN", f"unix:{path}")
        with TestClient(app) as client:
            client.post("/edges", json={"add": depends(4)})
            assert anyio.run(edges, f"unix:{path}") == 4
