"""What the tests of stores and their files have in common."""

import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path

from crpq_store.store import GraphStore
from tests.graph.edges import edges_of

A, B, C = ("ann", "knows", "bo"), ("bo", "knows", "cy"), ("cy", "likes", "ann")


def chain(count, label="next"):
    return [(f"{label}{i}", label, f"{label}{i + 1}") for i in range(count)]


def held(store):
    return edges_of(store._graph())


async def saved(path):
    async with GraphStore(path, read_only=True) as reader:
        return held(reader)


async def save(path, *batches):
    async with GraphStore(path) as store:
        for batch in batches:
            await store.add_edges(batch)


def run_sql(path, statement, *values):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        return connection.execute(statement, values).fetchall()


def folder_content(path):
    return {file.name: file.read_bytes() for file in path.parent.iterdir()}


@contextmanager
def running(role, *arguments):
    """A process that plays one of the roles in processes.py, killed at the end of the block."""
    with subprocess.Popen(
        [sys.executable, "-m", "tests.storage.processes", role, *map(str, arguments)],
        cwd=Path(__file__).parents[2],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()
