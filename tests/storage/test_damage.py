"""A file that cannot be trusted is refused by name and left as it was."""

import json
import random
import zlib

import numpy as np
import pytest

from crpq_store.errors import StorageError
from crpq_store.storage import is_store_file
from crpq_store.storage.layout import PAGE_BYTES
from crpq_store.storage.reading import read_store
from crpq_store.store import GraphStore
from tests.graph.edges import edges_of
from tests.storage.stores import A, B, chain, folder_content, run_sql, save, saved

BATCHES = (chain(2500), chain(400, "logged"), [A], [B])
EDGES = {edge for batch in BATCHES for edge in batch}


@pytest.fixture
async def content(path):
    """A file with both a checkpoint and a log, each of several pages."""
    await save(path, *BATCHES)
    assert run_sql(path, "SELECT count(*) FROM log") == [(3,)]
    return path.read_bytes()


async def assert_refused(path, cause):
    before = folder_content(path)
    for read_only in (False, True):
        with pytest.raises(StorageError, match=cause) as raised:
            await GraphStore(path, read_only=read_only).open()
        assert path.name in str(raised.value)
    assert folder_content(path) == before


def is_refused(path, content):
    """A file that is not refused must hold the whole graph."""
    path.write_bytes(content)
    try:
        graph = read_store(str(path), lambda: None).graph
    except StorageError as error:
        assert path.name in str(error)
        return True
    assert edges_of(graph) == EDGES
    return False


async def test_every_truncation_is_refused(path, content):
    cuts = {0, 1, 15, 16, 99, 100, len(content) - 1, *range(0, len(content), PAGE_BYTES // 2)}
    for size in cuts:
        path.write_bytes(content[:size])
        await assert_refused(path, "truncated|damaged")


def test_no_flipped_bit_gives_another_graph(path, content):
    chance = random.Random(0)
    # The file's header, each page's header and last cell, and some of what lies between.
    places = [*range(120)]
    for page in range(0, len(content), PAGE_BYTES):
        places += [*range(page, page + 12), *range(page + PAGE_BYTES - 6, page + PAGE_BYTES)]
        places += chance.sample(range(page, page + PAGE_BYTES), 4)
    refused = 0
    for place in places:
        flipped = content[place] ^ 1 << chance.randrange(8)
        refused += is_refused(path, content[:place] + bytes([flipped]) + content[place + 1 :])
    assert refused > len(places) / 2


def test_no_lost_or_misplaced_page_gives_another_graph(path, content):
    pages = [content[start : start + PAGE_BYTES] for start in range(0, len(content), PAGE_BYTES)]
    refused = 0
    for number, page in enumerate(pages):
        for other in (bytes(PAGE_BYTES), bytes(byte ^ 0xFF for byte in page), pages[number - 1]):
            refused += is_refused(path, b"".join([*pages[:number], other, *pages[number + 1 :]]))
    assert refused >= 3 * (len(pages) - 1)


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM log WHERE id = 3",
        "UPDATE log SET id = 4 WHERE id = 1",
        "UPDATE log SET names = 'text'",
        "DELETE FROM summary",
        "DELETE FROM checkpoint WHERE array = 'targets'",
        "UPDATE checkpoint SET data = 7",
        "INSERT INTO checkpoint (array, data) VALUES ('sources', x'00000000')",
        "DROP TABLE log",
        "CREATE TRIGGER lose AFTER INSERT ON log BEGIN DELETE FROM log; END",
        "PRAGMA user_version = 0",
    ],
)
async def test_an_edited_file_is_refused(path, content, statement):
    run_sql(path, statement)
    await assert_refused(path, "damaged")


def edit_summary(path, edit):
    [(text,)] = run_sql(path, "SELECT json FROM summary")
    edit(summary := json.loads(text))
    text = json.dumps(summary).encode()
    run_sql(path, "UPDATE summary SET checksum = ?, json = ?", zlib.crc32(text), text)


async def test_arrays_are_validated_even_if_their_checksums_hold(path, content):
    data = np.full(2500, 2**30, "<i4").tobytes()
    run_sql(path, "UPDATE checkpoint SET data = ? WHERE array = 'targets'", data)
    edit_summary(path, lambda it: it["arrays"].update(targets=[len(data), zlib.crc32(data)]))
    await assert_refused(path, "vertices that do not exist")


@pytest.mark.parametrize("entry", [[0, 1, 1, 2**32 - 1], [2, 1, 1, 1], [0, 0, 2, 1], [0, 1, 2]])
async def test_the_log_is_validated_even_if_its_checksums_hold(path, entry):
    await save(path, [("a", "b", "c")])
    data = np.array(entry, "<u4").tobytes()
    run_sql(path, "UPDATE log SET entries = ?", data)
    edit_summary(path, lambda it: it.update(entries=[len(data), zlib.crc32(data)]))
    await assert_refused(path, "damaged")


@pytest.mark.parametrize("extent", [[2**60, 0], [-1, 0], "text", None])
async def test_a_summary_is_validated_even_if_its_checksum_holds(path, content, extent):
    edit_summary(path, lambda it: it["arrays"].update(sources=extent))
    await assert_refused(path, "summary")


@pytest.mark.parametrize("journal", ["delete", "wal"])
async def test_another_programs_database_is_refused(path, journal):
    run_sql(path, f"PRAGMA journal_mode = {journal}")
    run_sql(path, "CREATE TABLE customers (name)")
    await assert_refused(path, "another program's SQLite database")


async def test_a_newer_format_is_refused(path, content):
    run_sql(path, "PRAGMA user_version = 2")
    await assert_refused(path, "newer format version 2")


async def test_an_edge_file_is_refused_with_advice(path):
    path.write_text("ann\tknows\tbo\n" * 10)
    await assert_refused(path, "not a store file.*crpq load")


async def test_routine_maintenance_does_no_harm(path, content):
    for statement in ("VACUUM", "ANALYZE", "PRAGMA journal_mode = delete"):
        run_sql(path, statement)
    await save(path, [("one", "more", "edge")])
    assert await saved(path) == {("one", "more", "edge"), *EDGES}


def test_store_files_are_told_from_edge_files(tmp_path, content):
    files = {"whole": content, "cut": content[:5000], "text": b"a,b,c\n" * 9, "empty": b""}
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    names = [*files, "absent", "absent.CRPQDB", "."]
    assert [n for n in names if is_store_file(tmp_path / n)] == ["whole", "cut", "absent.CRPQDB"]
