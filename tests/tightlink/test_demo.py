import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import pytest

from selection._survey import survey
from tightlink import _demo
from tightlink._cli import main


def check(result, tolerance):
    download, overlay = result["download"], result["overlay"]
    assert download["choice"]["true_bps"] == {"total": 50e6}
    assert download["choice"]["predicted_bps"] == pytest.approx({"total": 50e6}, rel=tolerance)
    assert overlay["choice"]["flows"] == [["self", "B"], ["B", "C"]]
    assert overlay["choice"]["predicted_bps"] == pytest.approx({"B": 30e6, "C": 20e6}, rel=tolerance)
    assert overlay["greedy"]["true_bps"] == {"B": 15e6, "C": 15e6}
    assert result["internet"]["choice"]["flows"] == [["C", "self"]]
    assert result["internet"]["choice"]["predicted_bps"] == pytest.approx({"total": 20e6}, rel=tolerance)


def test_simulated(capsys):
    assert main(["demo", "--network", "simulated", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["network"] == "simulated"
    assert result["download"]["greedy"]["true_bps"] == {"total": 30e6}
    assert result["internet"]["greedy"]["flows"] == [["A", "self"]]
    assert [path["policed"] for path in result["internet"]["topology"]["paths"]][1] is True
    check(result, 0.1)


def test_with_no_compiler_only_the_scene_with_delay_is_simulated(pretend_kernel, capsys, monkeypatch):
    monkeypatch.setattr(_demo, "unavailable_reason", lambda scenario=None: scenario and "cc is missing")
    assert main(["demo"]) == 0
    before, _, after = capsys.readouterr().out.partition("Internet:")
    assert "simulator" not in before and "on the simulator, because cc is missing" in after


def test_a_busy_machine_still_gets_the_right_tree(capsys, monkeypatch):
    async def thinned(*args, **options):
        found = await survey(*args, **options)
        for path in found.paths:
            if path.rate_bps() > 24e6:
                found.add_path(replace(path, capacity_bps=24e6, available_bps=24e6, lower_bound=True))
        return found

    monkeypatch.setattr("tightlink._demo.survey", thinned)
    assert main(["demo", "--network", "simulated"]) == 0
    download, _, overlay = capsys.readouterr().out.partition("Overlay:")
    assert "too busy" in download
    assert "tightlink  self -> B, B -> C" in overlay


def test_without_namespaces_it_says_why(capsys, monkeypatch):
    monkeypatch.setattr("tightlink._demo.unavailable_reason", lambda: "the ip command is not installed")
    assert main(["demo"]) == 0
    text = capsys.readouterr().out
    assert "the simulator, because the ip command is not installed" in text.splitlines()[0]
    assert "shared by A -> self, B -> self" in text
    assert main(["demo", "--network", "kernel"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "the ip command is not installed" in line


@pytest.fixture
def pretend_kernel(monkeypatch):
    """Runs the kernel's scenes on the simulator. Those whose hub is in the returned set meet stalls."""
    measure, stalling = _demo._measure, set()

    async def pretend(network, scenario, me, **options):
        found = await measure("simulated", scenario, me, **options)
        if network == "kernel" and me in stalling:
            found.warnings.append("B stalled for 30% of the time")
        return found

    monkeypatch.setattr(_demo, "_measure", pretend)
    monkeypatch.setattr(_demo, "unavailable_reason", lambda scenario=None: None)
    monkeypatch.setattr(_demo, "cores_stalled", lambda: 0.01)
    return stalling


def test_a_steady_machine_keeps_to_the_kernel(pretend_kernel, capsys):
    assert main(["demo", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["network"] == "kernel"


def test_an_unsteady_machine_gets_the_simulator(pretend_kernel, capsys, monkeypatch):
    monkeypatch.setattr(_demo, "cores_stalled", lambda: 0.3)
    assert main(["demo"]) == 0
    assert "the simulator, because this machine loses 30%" in capsys.readouterr().out.splitlines()[0]


def test_a_machine_that_turns_unsteady_midway(pretend_kernel, capsys):
    pretend_kernel.add("A")
    assert main(["demo"]) == 0
    before, _, after = capsys.readouterr().out.partition("the simulator from here on")
    assert "Download:" in before and "Overlay:" in after and "Warning" not in after
    assert main(["demo", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["network"] == "simulated" and "stalled" in result["reason"]
    check(result, 0.1)
    assert main(["demo", "--network", "kernel"]) == 0
    assert "Warning: B stalled" in capsys.readouterr().out


@pytest.mark.kernel
def test_on_the_kernel_it_is_right_or_says_that_it_may_not_be(capsys):
    assert main(["demo", "--network", "kernel", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["network"] == "kernel"
    assert len(result["download"]["choice"]["flows"]) == len(result["overlay"]["choice"]["flows"]) == 2
    if not any(result[scene]["topology"]["warnings"] for scene in ("download", "overlay", "internet")):
        check(result, 0.4)


@pytest.mark.kernel
def test_ctrl_c(tmp_path):
    argv, pipe = [sys.executable, "-m", "overlay", "demo", "--network", "kernel"], subprocess.PIPE
    with subprocess.Popen(
        argv, stdout=pipe, stderr=pipe, text=True, env={**os.environ, "TMPDIR": str(tmp_path)}
    ) as demo:
        demo.stdout.readline()
        while not list(tmp_path.glob("*/*.log")):
            assert demo.poll() is None
            time.sleep(0.05)
        demo.send_signal(signal.SIGINT)
        assert demo.communicate(timeout=20)[1] == "tightlink: interrupted\n"
    assert demo.returncode == 1
    assert not list(tmp_path.iterdir())
