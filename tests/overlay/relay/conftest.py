import pytest

from overlay._relay import outgoing
from tests.overlay.relay.world import World


@pytest.fixture
async def world(nursery, tmp_path, monkeypatch):
    return World(nursery, tmp_path, monkeypatch)


@pytest.fixture
def one_tree(monkeypatch):
    """Receivers take their data in order, as those of the first release do."""
    monkeypatch.setattr(outgoing, "MAX_PIECES", -1)


@pytest.fixture(params=["mesh", "tree"])
def either_way(request):
    if request.param == "tree":
        request.getfixturevalue("one_tree")
    return request.param
