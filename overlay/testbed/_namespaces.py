"""Anonymous network namespaces, and running programs in them."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from _tightlink.errors import TightlinkError
from _tightlink.files import StrPath
from _tightlink.text import printable
from overlay.testbed import _supervisor

_PACKAGES = {"ip": "iproute2", "tc": "iproute2", "nft": "nftables"}


class TestbedError(TightlinkError):
    """The system cannot build the testbed, or something that was started in it failed."""

    __test__ = False  # for pytest, which goes by the name


def find_tool(name: str) -> str:
    # An ordinary user's PATH often lacks the sbin folders.
    found = shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin", "/usr/bin"]))
    if found is None:
        raise TestbedError(
            f"the {name} command is not installed (package {_PACKAGES.get(name, 'util-linux')})"
        )
    return found


def last_line(text: str) -> str:
    return printable(text.strip().rpartition("\n")[2])


class Namespaces:
    """One network namespace for each name. All share a mount namespace, and a user namespace if not root."""

    def __init__(
        self, supervisor_pid: int, descriptors: Mapping[str, int], folder: Path, as_root: bool
    ) -> None:
        self.folder = folder
        self.paths = {name: f"/proc/{supervisor_pid}/fd/{fd}" for name, fd in descriptors.items()}
        self._enter = [find_tool("nsenter"), f"--mount=/proc/{supervisor_pid}/ns/mnt"]
        if not as_root:
            self._enter += [f"--user=/proc/{supervisor_pid}/ns/user", "--preserve-credentials"]
        self._started: list[subprocess.Popen[Any]] = []
        self._closed = False

    def popen(self, name: str, argv: Sequence[StrPath], **options: Any) -> subprocess.Popen[Any]:
        """Each step execs the next, so that the pid is the program's own and signals reach it."""
        if self._closed:
            raise TestbedError("the testbed has been closed")
        folder = os.path.abspath(options.pop("cwd", None) or ".")
        go_back = ["/bin/sh", "-c", 'cd "$0" && exec "$@"', folder]  # entering a mount namespace moves to /
        command = [*self._enter, f"--net={self.paths[name]}", *go_back, *argv]
        options.setdefault("stdin", subprocess.DEVNULL)
        if not options.get("start_new_session"):
            options.setdefault("process_group", 0)  # Ctrl-C is for the caller alone to act on
        process = subprocess.Popen(command, **options)
        self._started = [other for other in self._started if other.poll() is None] + [process]
        return process

    def configure(self, tool: str, scripts: Mapping[str, Sequence[str]]) -> None:
        """Give ip, tc or nft its lines in each namespace, all at once."""
        running = []
        for name, lines in scripts.items():
            if lines:
                with tempfile.TemporaryFile("w+") as script:
                    script.write("\n".join(lines) + "\n")
                    script.seek(0)
                    argv = [find_tool(tool), "-f" if tool == "nft" else "-batch", "-"]
                    running.append(self.popen(name, argv, stdin=script, stderr=subprocess.PIPE, text=True))
        errors = [process.communicate()[1] for process in running]
        for process, error in zip(running, errors, strict=True):
            if process.returncode:
                raise TestbedError(f"{tool} failed: {printable(' '.join(error.split()))}")

    def reap(self) -> None:
        self._closed = True
        for process in self._started:
            process.kill()
            process.wait()
            for pipe in (process.stdin, process.stdout, process.stderr):
                with contextlib.suppress(OSError):
                    if pipe:
                        pipe.close()


@contextlib.contextmanager
def open_namespaces(names: Sequence[str], etc: Mapping[str, str]) -> Iterator[Namespaces]:
    """`etc` holds files that stand in for those of /etc inside the namespaces."""
    if sys.platform != "linux":
        raise TestbedError("network namespaces need Linux")
    with contextlib.ExitStack() as stack:
        try:
            namespaces = stack.enter_context(_held(names, etc, as_root=os.geteuid() == 0))
        except TestbedError:
            if os.geteuid() != 0:
                raise
            namespaces = stack.enter_context(_held(names, etc, as_root=False))  # a container's limited root
        yield namespaces


@contextlib.contextmanager
def _held(names: Sequence[str], etc: Mapping[str, str], *, as_root: bool) -> Iterator[Namespaces]:
    # A process with threads cannot enter a user namespace, which is why the caller never does.
    unshare = [find_tool("unshare"), "--net", "--mount", *([] if as_root else ["--map-root-user"])]
    with contextlib.ExitStack() as stack:
        folder = Path(tempfile.mkdtemp(prefix="tightlink-testbed-"))
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        (folder / "etc").mkdir()
        for name, text in etc.items():
            (folder / "etc" / name).write_text(text)
        script = [
            sys.executable,
            "-I",
            "-S",
            _supervisor.__file__,
            str(len(names)),
            str(folder),
            str(os.getpid()),
        ]
        pipe = subprocess.PIPE
        supervisor = stack.enter_context(
            subprocess.Popen(
                [*unshare, *script], stdin=pipe, stdout=pipe, stderr=pipe, text=True, start_new_session=True
            )
        )
        assert supervisor.stdout and supervisor.stderr
        stack.callback(supervisor.terminate)
        if not (line := supervisor.stdout.readline()):
            raise TestbedError(
                f"this system does not allow namespaces ({last_line(supervisor.stderr.read())})"
            )
        namespaces = Namespaces(
            supervisor.pid, dict(zip(names, json.loads(line), strict=True)), folder, as_root
        )
        stack.callback(namespaces.reap)
        # Held open here too, so that the clean-up works even if someone kills the supervisor.
        held = [stack.enter_context(open(path, "rb")) for path in namespaces.paths.values()]
        stack.callback(
            _supervisor.end_processes, {os.readlink(f"/proc/self/fd/{file.fileno()}") for file in held}
        )
        yield namespaces
