"""The command against nginx behind shaped links."""

import json

import pytest

from benchmarks.mirrors_tools import mirror_network
from overlay.testbed import scenarios
from overlay.testbed._namespaces import find_tool
from tests.overlay.download.mock_mirrors import content


@pytest.mark.kernel("nginx")
@pytest.mark.parametrize("probe", [False, True])
def test_two_of_three_avoid_the_shared_link(probe):
    data = content(2_000_000 if probe else 16_000_000)
    with mirror_network(scenarios.download(), find_tool("nginx")) as bed:
        (bed.folder / "file").write_bytes(data)
        if probe:
            bed.serve_all("ABC")
        urls = [f"http://{host}/file" for host in "ABC"]
        options = ["-k", 2, "-o", bed.folder / "out", "--json", *["--probe"] * probe]
        chosen = json.loads(bed.tightlink("client", "get", *urls, *options, check=True).stdout)["chosen"]
        assert (bed.folder / "out").read_bytes() == data
    assert len(chosen) == 2 and urls[2] in chosen
