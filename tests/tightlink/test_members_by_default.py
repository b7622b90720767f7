import json
import sys

import pytest
import trio

import tightlink


@pytest.fixture
def key(tmp_path):
    tightlink.generate_key(tmp_path / "key")
    return tmp_path / "key"


async def command(*argv):
    options = {"capture_stdout": True, "capture_stderr": True, "check": False}
    return await trio.run_process([sys.executable, "-m", "tightlink", *map(str, argv)], **options)


@pytest.mark.parametrize(("name", "by_name"), [("topology", False), ("topology", True), ("pick", False)])
async def test_members_are_measured_unnamed_and_behind_nat(key, name, by_name):
    async with (
        tightlink.open_peer(key_file=key, listen="127.0.0.1:0") as seed,
        tightlink.open_peer(key_file=key, join=seed.address) as hidden,
    ):
        behind_nat = hidden.members()[0].name
        done = await command(
            name, *[behind_nat] * by_name, "--join", seed.address, "--key-file", key, "--json", "-v"
        )
    measured = {path["source"] for path in json.loads(done.stdout)["paths"]}
    assert measured == ({behind_nat} if by_name else {behind_nat, seed.address})


async def test_with_no_peer_and_no_key_the_ways_to_go_on_are_named(monkeypatch):
    monkeypatch.delenv("TIGHTLINK_KEY_FILE", raising=False)
    done = await command("tree")
    assert done.returncode == 2
    assert b"--load" in done.stderr and b"--key-file" in done.stderr
