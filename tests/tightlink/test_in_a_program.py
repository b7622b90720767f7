"""A peer inside somebody else's program: exits, forks, secret stores, clashing names and the log."""

import logging
import subprocess
import sys
import textwrap

import pytest

import tightlink
from tightlink._cli import main


def run(folder, code):
    (folder / "program.py").write_text(textwrap.dedent(code))
    argv = [sys.executable, "-W", "ignore::DeprecationWarning", "program.py"]
    return subprocess.run(argv, cwd=folder, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize(
    "opening",
    [
        "me = stack.enter_context(blocking.open_peer(listen='127.0.0.1:0'))",
        "me = asyncio.new_event_loop().run_until_complete(stack.enter_async_context(aio.open_peer()))",
    ],
)
def test_the_program_ends_with_a_peer_left_open(tmp_path, opening):
    head = (
        "import asyncio, contextlib\nfrom tightlink import aio, blocking\nstack = contextlib.AsyncExitStack()"
    )
    done = run(tmp_path, f"{head}\n{opening}\nraise SystemExit(7)")
    assert (done.returncode, done.stderr) == (7, "")


def test_a_forked_child_is_refused_at_once_and_harms_nothing(tmp_path):
    code = """
        import os, sys, tightlink
        from tightlink import blocking

        reader, writer = os.pipe()
        tightlink.generate_key("key")
        with blocking.open_peer(key_file="key", listen="127.0.0.1:0") as server:
            with blocking.open_peer(key_file="key", listen="127.0.0.1:0", join=server.address) as parents:
                if not (child := os.fork()):
                    try:
                        parents.members()
                    except tightlink.UsageError as error:
                        print(error)
                    with blocking.open_peer(key_file="key") as own:
                        print(own.measure(server.address, quick=True).method)
                    sys.exit()  # through the parent's `with` blocks
                print(os.waitpid(child, 0)[1], parents.measure(server.address, quick=True).method, flush=True)
                if not (child := os.fork()):
                    os.write(writer, b"!")
                    os.read(os.pipe()[0], 1)
                os.read(reader, 1)
            try:
                with blocking.open_peer(listen=parents.address):
                    print("the port is free while the child lives")
            finally:
                os.kill(child, 9)
    """
    done = run(tmp_path, code)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.splitlines() == [
        "this peer belongs to the process that opened it; open another after a fork",
        "auto",
        "0 auto",
        "the port is free while the child lives",
    ]


@pytest.mark.parametrize("name", ["selection.py", "probing.py", "overlay/__init__.py"])
def test_a_module_that_hides_ours_is_named(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).touch()
    assert f"ImportError: {tmp_path / name} hides" in run(tmp_path, "import tightlink").stderr


def test_a_plain_folder_hides_nothing(tmp_path):
    (tmp_path / "overlay").mkdir()
    assert run(tmp_path, "import tightlink; tightlink.open_peer").returncode == 0


@pytest.mark.parametrize("form", [bytes, bytes.decode, lambda key: f"{key.decode()}\r\n".encode("utf-16")])
async def test_a_key_from_a_secret_store_is_the_same_key(tmp_path, form):
    tightlink.generate_key(path := tmp_path / "key")
    async with (
        tightlink.open_peer(key_file=path, listen="127.0.0.1:0") as first,
        tightlink.open_peer(key=form(path.read_bytes()), join=first.address) as second,
    ):
        assert first.address in [member.name for member in second.members()]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"key": b""}, "not a tightlink key"),
        ({"key": "tightlink-key-1:abcdef"}, "damaged"),
        ({"key": 7}, "not a int"),
        ({"key": b"", "key_file": "key"}, "not both"),
    ],
)
async def test_a_bad_key_is_explained_and_never_quoted(options, cause):
    with pytest.raises(tightlink.UsageError, match=cause) as caught:
        async with tightlink.open_peer(**options):
            pass
    assert "abcdef" not in str(caught.value)


async def test_the_log_is_silent_unless_asked(tmp_path, caplog):
    tightlink.generate_key(key := tmp_path / "key")
    async with (
        tightlink.open_peer(key_file=key, listen="127.0.0.1:0") as server,
        tightlink.open_peer() as guest,
    ):
        for level, lines in ((logging.WARNING, 0), (logging.INFO, 1)):
            with caplog.at_level(level, "tightlink"), pytest.raises(tightlink.PeerError):
                await guest.measure(server.address)
            assert sum("refused 127.0.0.1: serves members only" in line for line in caplog.messages) == lines
    code = "import logging, overlay._node; logging.getLogger('tightlink').error('a fault')"
    assert run(tmp_path, code).stderr == ""


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("to", ["topology"]), ("pick --j", ["--join", "--json"]), ("pick --load n", ["net.json"])],
)
def test_bash_completes(tmp_path, capsys, typed, offered):
    assert main(["completion", "bash"]) == 0
    (tmp_path / "net.json").touch()
    ask = f"""
        COMP_WORDS=(tightlink {typed}) COMP_CWORD={len(typed.split())} COMP_LINE="tightlink {typed}"
        COMP_POINT=${{#COMP_LINE}}
        _shtab_tightlink tightlink "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"
        printf '%s\\n' "${{COMPREPLY[@]}}"
    """
    script = capsys.readouterr().out + ask
    done = subprocess.run(["bash"], input=script, cwd=tmp_path, capture_output=True, text=True)
    assert sorted(done.stdout.split()) == offered
