import pytest

from tsfast.data import read


@pytest.fixture
def parse(tmp_path):
    def parse(content, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return parse
