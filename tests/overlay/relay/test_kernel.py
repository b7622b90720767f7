"""The commands, between real processes in network namespaces."""

import json
import random
import subprocess
import time

import pytest

from overlay.testbed import Link, Scenario, open_testbed

DATA = random.Random(1).randbytes(4_000_000)


@pytest.mark.kernel("nft")
def test_a_member_behind_nat_is_a_leaf():
    scenario = Scenario()
    for host, router in [("source", "core"), ("a", "core"), ("home", "gateway")]:
        scenario.add_host(host)
        scenario.add_link(host, router, Link(40e6))
    scenario.add_link("gateway", "core")
    with open_testbed(scenario) as bed:
        bed.nat("gateway", "home")
        (file := bed.folder / "file").write_bytes(DATA[:1_000_000])
        bed.serve("source", "--listen", ":5000")
        bed.serve_all(["a", "home"], "--join", "source:5000", "--dir", bed.folder / "{host}")
        members = json.loads(bed.tightlink("source", "peers", "--json", check=True).stdout)["members"]
        assert [(m["is_self"], m["behind_nat"]) for m in members] == [
            (True, False),
            (False, False),
            (False, True),
        ]
        sent = bed.tightlink("source", "send", file, "--json")
        assert sent.returncode == 0, sent.stderr
        result = json.loads(sent.stdout)
        assert result["delivered"] == [member["name"] for member in members[1:]]
        assert members[2]["name"] not in [parent for parent, _ in result["edges"]]
        assert members[2]["name"] in result["predicted_bps"]
        assert (bed.folder / "home" / "file").read_bytes() == file.read_bytes()


@pytest.mark.kernel
def test_a_killed_relay_is_named_and_gets_the_rest_from_the_next_send():
    scenario = Scenario()
    for host in ("source", "a", "b"):
        scenario.add_host(host)
        scenario.add_link(host, "core", Link(20e6))
    with open_testbed(scenario) as bed:
        (file := bed.folder / "file").write_bytes(DATA)
        peers = bed.serve_all(["a", "b"], "--dir", bed.folder / "{host}")
        command = bed.command("send", file, "a", "b", "--max-children", "1", "--json")
        with bed.popen("source", command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as send:
            while sum(part.stat().st_size for part in bed.folder.glob("[ab]/.*.part")) < len(DATA) / 2:
                assert send.poll() is None, send.stderr.read()
                time.sleep(0.01)
            # Only the relay has a connection from the other receiver.
            (relay,) = [h for h, other in ("ab", "ba") if bed.address(other) in accepted(bed, h)]
            peers[relay].kill()
            stdout, stderr = send.communicate(timeout=60)
        (survivor,) = peers.keys() - {relay}
        assert (send.returncode, json.loads(stdout)["delivered"]) == (1, [survivor])
        assert f"{relay}: lost" in stderr
        assert (bed.folder / survivor / "file").read_bytes() == DATA
        assert not (bed.folder / relay / "file").exists()

        bed.serve(relay, "--dir", bed.folder / relay)
        assert "already there" in bed.tightlink("source", "send", file, "a", "b", check=True).stdout
        assert (bed.folder / relay / "file").read_bytes() == DATA


@pytest.mark.kernel("nft")
def test_a_file_crosses_a_small_mtu_with_icmp_dropped():
    scenario = Scenario()
    for host, router in [("source", "near"), ("a", "near"), ("b", "far")]:
        scenario.add_host(host)
        scenario.add_link(host, router, Link(40e6))
    scenario.add_link("near", "far", Link(20e6, mtu_bytes=1280))
    with open_testbed(scenario) as bed:
        for router in ("near", "far"):
            bed.cut(router, "icmp")
        (file := bed.folder / "file").write_bytes(DATA[:1_000_000])
        bed.serve_all(["a", "b"], "--dir", bed.folder / "{host}")
        sent = bed.tightlink("source", "send", file, "a", "b", "--max-children", "1", "--json", check=True)
        assert json.loads(sent.stdout)["warnings"] == []  # no edge stalled and had to be replaced
        assert (bed.folder / "b" / "file").read_bytes() == file.read_bytes()


def accepted(bed, host):
    return bed.run(host, ["ss", "-Htn", "state", "established", "sport", "27182"], check=True).stdout
