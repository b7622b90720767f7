import os

import pytest

from tests.overlay.download.mock_mirrors import MockMirror


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
def mirror(nursery):
    async def start(data, quirk=None, pipe=None, tls=None):
        return await MockMirror(data, quirk, pipe).start(nursery, tls)

    return start


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out" / "file.bin"
