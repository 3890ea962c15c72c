import pytest

from crpq_store.errors import DataError
from crpq_store.formats import ReadOptions, read_edges

from .reading import edges_of


class Files:
    """Writes a file, and reads it in one of three moods."""

    def __init__(self, folder):
        self.folder = folder

    def write(self, content, name="edges.txt"):
        path = self.folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def noted(self, content, name="edges.txt", **options):
        loaded = read_edges(self.write(content, name), ReadOptions(**options))
        return edges_of(loaded.batch), "\n".join(loaded.notes)

    def clean(self, content, name="edges.txt", **options):
        edges, notes = self.noted(content, name, **options)
        assert notes == ""
        return edges

    def refused(self, content, name="edges.txt", **options):
        with pytest.raises(DataError) as caught:
            self.noted(content, name, **options)
        assert caught.value.file == str(self.folder / name)
        return caught.value


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)
