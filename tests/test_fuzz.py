"""The fuzzer's targets run on their seeds. Fuzzing itself takes too long for the suite."""

import contextlib
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest


@pytest.mark.parametrize("target", ["frames", "headers", "topologies", "mirror_lists", "listings"])
def test_each_target_takes_its_seeds_whole_and_cut_short(target, monkeypatch):
    uninstrumented = SimpleNamespace(instrument_imports=lambda include: contextlib.nullcontext())
    monkeypatch.setitem(sys.modules, "atheris", uninstrumented)
    fuzz = runpy.run_path(str(Path(__file__).with_name("fuzz.py")))
    seeds = fuzz["_seeds"](target)
    assert seeds
    for seed in seeds:
        for length in range(4, len(seed) + 1):
            fuzz[target](seed[:length])
