import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import pytest

from selection._survey import survey
from tightlink._cli import main


def check(result, tolerance):
    download, overlay = result["download"], result["overlay"]
    assert download["choice"]["true_bps"] == {"total": 50e6}
    assert download["choice"]["predicted_bps"] == pytest.approx({"total": 50e6}, rel=tolerance)
    assert overlay["choice"]["flows"] == [["self", "B"], ["B", "C"]]
    assert overlay["choice"]["predicted_bps"] == pytest.approx({"B": 30e6, "C": 20e6}, rel=tolerance)
    assert overlay["greedy"]["true_bps"] == {"B": 15e6, "C": 15e6}


def test_simulated(capsys):
    assert main(["demo", "--network", "simulated", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["network"] == "simulated"
    assert result["download"]["greedy"]["true_bps"] == {"total": 30e6}
    check(result, 0.1)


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


@pytest.mark.kernel
def test_on_the_kernel(capsys):
    assert main(["demo", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["network"] == "kernel"
    check(result, 0.4)


@pytest.mark.kernel
def test_ctrl_c(tmp_path):
    argv, pipe = [sys.executable, "-m", "overlay", "demo"], subprocess.PIPE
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
