"""What a store file holds: its format, its size and its backups."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import anyio
import pytest

from crpq_store.errors import StorageError
from crpq_store.storage import checkpoint, log
from crpq_store.store import GraphStore
from tests.storage.stores import A, B, C, chain, folder_content, held, run_sql, save, saved

# Never write this file again: it stands for the files that users have.
VERSION_1 = Path(__file__).with_name("version-1.crpqdb")
# Its checkpoint holds A, B and the odd names. Its log removes A and B, and adds C and B.
ODD = ("naïve \0 😀", "tab\there", "007")


async def test_a_file_of_version_1_opens_and_takes_writes(path):
    shutil.copy(VERSION_1, path)
    assert await saved(path) == {B, C, ODD}
    await save(path, [A])
    assert await saved(path) == {A, B, C, ODD}


async def test_arrays_and_commits_may_span_rows(path, monkeypatch):
    monkeypatch.setattr(checkpoint, "PART_BYTES", 1001)
    monkeypatch.setattr(log, "_LARGEST_RECORD", 37)
    await save(path, chain(5000), [*chain(20, "logged"), ODD])
    assert run_sql(path, "SELECT count(*) > 1 FROM log") == [(1,)]
    assert await saved(path) == {*chain(5000), *chain(20, "logged"), ODD}


@pytest.mark.parametrize("name", ["what? #1 100%.crpqdb", "file:x?mode=memory", "größe"])
async def test_any_file_name_works(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    async with GraphStore(name) as store:
        monkeypatch.chdir(tmp_path.parent)
        await store.add_edges([A])
    assert [file.name for file in tmp_path.iterdir()] == [name]
    assert await saved(tmp_path / name) == {A}


@pytest.mark.parametrize(
    ("name", "cause"), [("absent/app.crpqdb", "does not exist"), (".", "folder"), ("a\0b", "path")]
)
async def test_a_path_that_cannot_be_a_store_is_explained(tmp_path, name, cause):
    with pytest.raises(StorageError, match=cause):
        await GraphStore(tmp_path / name).open()


async def test_the_files_stay_in_proportion_to_the_graph(path):
    def size():
        return sum(file.stat().st_size for file in path.parent.iterdir())

    async with GraphStore(path) as store:
        large = [(f"{i:0>200}", "l", "hub") for i in range(30_000)]
        await store.add_edges(large)
        assert 6_000_000 < size() < 7_000_000
        for start in range(0, len(large), 250):
            await store.remove_edges(large[start : start + 250])
        for number in range(150):
            await store.add_edges(chain(50, f"l{number}"))
            await store.remove_edges(chain(50, f"l{number - 1}"))
            assert size() < 3_000_000
    assert size() < 200_000
    assert await saved(path) == set(chain(50, "l149"))


async def test_a_closed_file_is_whole_even_if_a_reader_was_connected(path):
    store = await GraphStore(path).open()
    await store.add_edges([A])
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as reader:
        reader.execute("SELECT * FROM summary").fetchall()
        await store.aclose()
    assert await saved(shutil.copy(path, path.with_name("copy"))) == {A}


async def test_a_backup_is_one_version_of_a_live_store(store, tmp_path):
    async def keep_writing():
        for number in range(10**9):
            await store.add_edges([(number, "left", "x"), (number, "right", "x")])

    await store.add_edges(chain(5000))
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(keep_writing)
        for _ in range(3):
            before = held(store)
            await store.backup(tmp_path / "copy")
            copied = await saved(tmp_path / "copy")
            assert before <= copied <= held(store)
            assert len(copied) % 2 == 0
        tasks.cancel_scope.cancel()
    async with GraphStore(tmp_path / "copy") as restored:
        assert await restored.add_edges([A]) == 1


async def test_a_backup_replaces_nothing_but_a_closed_store(path):
    (notes := path.with_name("notes.txt")).write_text("Nothing to do with graphs.\n")
    await save(path, [A])
    async with (
        GraphStore(path, read_only=True) as store,
        GraphStore(path.with_name("busy")) as busy,
    ):
        await busy.add_edges([B])
        for target, cause in ((path, "own file"), (notes, "not a store"), (busy.path, "open")):
            with pytest.raises(StorageError, match=cause):
                await store.backup(target)
    assert set(folder_content(path)) == {path.name, notes.name, "busy"}
    assert notes.read_text() == "Nothing to do with graphs.\n"
    assert await saved(busy.path) == {B}
