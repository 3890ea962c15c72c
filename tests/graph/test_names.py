import threading

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from crpq_store.errors import DataError
from crpq_store.graph import Batch, NameTable


def table_of(*names):
    offsets = np.cumsum([0, *map(len, names)])
    return NameTable.from_arrays(offsets, np.frombuffer(b"".join(names), np.uint8))


@given(st.lists(st.text(min_size=1, max_size=40), unique=True, max_size=60))
def test_names_come_back_in_order(texts):
    names = table_of(*(text.encode() for text in texts)).view()
    assert names.take(range(len(texts))) == texts
    assert [names.find(text) for text in texts] == list(range(len(texts)))
    assert names.data.tobytes() == "".join(texts).encode()
    offsets, data = names.gather(np.arange(len(texts))[::-1])
    assert data.tobytes() == "".join(reversed(texts)).encode()
    assert np.diff(offsets).tolist() == [len(text.encode()) for text in reversed(texts)]


BORDER_BYTES = b"\x00a\x7f\x80\x8f\x90\x9f\xa0\xbf\xc0\xc1\xc2\xdf\xe0\xed\xef\xf0\xf4\xf5\xff"


@given(st.lists(st.sampled_from(BORDER_BYTES), min_size=1, max_size=4).map(bytes))
@example(b"\xed\xa0\x80")
@example(b"\xed\x9f\xbf")
@example(b"\xe0\x9f\xbf")
@example(b"\xf0\x8f\xbf\xbf")
@example(b"\xf4\x8f\xbf\xbf")
@example(b"\xf4\x90\x80\x80")
def test_exactly_what_python_decodes_is_accepted(tail):
    for data in (tail, b"a long plain start " + tail):
        try:
            text = data.decode()
        except UnicodeDecodeError:
            with pytest.raises(DataError, match="UTF-8"):
                table_of(data)
        else:
            assert table_of(data).view()[0] == text


@pytest.mark.parametrize("text", ["", "b", "a\0", "\ud800"])
def test_absent_names_are_not_found(text):
    assert table_of(b"a").view().find(text) is None


@pytest.mark.parametrize("wrong", [-1, 2])
def test_unknown_ids_are_refused(wrong):
    names = table_of(b"a", b"b").view()
    for read in (names.take, names.gather):
        with pytest.raises(IndexError):
            read([0, wrong])


def test_views_cannot_be_written_through():
    names = table_of(b"a").view()
    assert not names.data.flags.writeable
    assert not names.offsets.flags.writeable


def test_old_views_are_unmoved_while_a_writer_appends():
    table = table_of(*(b"old%d" % i for i in range(20_000)))
    old = table.view()
    newcomers = Batch()
    newcomers.add_rows((f"new{i}", "l", f"old{i % 20_000}") for i in range(100_000))
    asked = newcomers.vertices.view()
    expected = old.find_all(asked)
    assert (expected >= 0).sum() == 20_000

    writer = threading.Thread(target=table.intern_all, args=(asked,))
    writer.start()
    while writer.is_alive():
        assert np.array_equal(old.find_all(asked), expected)
    writer.join()

    assert np.array_equal(old.find_all(asked), expected)
    assert (len(old), len(table.view())) == (20_000, 120_000)
    assert table.view().take(table.view().find_all(asked)) == asked.take(range(len(asked)))
