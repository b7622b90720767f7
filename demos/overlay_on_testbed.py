"""The steps of docs/hosts.md, on six hosts made of network namespaces: python overlay_on_testbed.py"""

import os
import sys
import time

from overlay.testbed import Link, Scenario, Testbed, open_testbed, unavailable_reason


def network() -> Scenario:
    """A source, two offices behind thin links, and a laptop behind a home gateway."""
    scenario = Scenario()
    routers = {"source": "internet", "a1": "a", "a2": "a", "b1": "b", "b2": "b", "laptop": "home"}
    for host, router in routers.items():
        scenario.add_host(host)
        scenario.add_link(host, router, Link(50e6 if host == "source" else 100e6))
    for router in ("a", "b", "home"):
        scenario.add_link(router, "internet", Link(30e6))
    return scenario


def tightlink(bed: Testbed, host: str, *args: str) -> None:
    print(f"\n{host}$ tightlink {' '.join(args)}", flush=True)
    if bed.tightlink(host, *args, cwd=bed.folder, stdout=None, stderr=None).returncode:
        sys.exit("that failed")


def main() -> None:
    if reason := unavailable_reason():
        sys.exit(f"this demo needs the kernel testbed: {reason}")
    with open_testbed(network()) as bed:
        bed.nat("home", "laptop")
        print(
            "source$ tightlink keygen overlay.key    # copied to every host, and named by TIGHTLINK_KEY_FILE"
        )
        print("source$ tightlink serve &")
        bed.serve("source")
        print("others$ tightlink serve --join source --dir incoming &", flush=True)
        others = bed.scenario.hosts[1:]
        peers = bed.serve_all(others, "--join", "source", "--dir", bed.folder / "{host}")
        print("\n" + ", ".join(f"{host} is {bed.address(host)}" for host in bed.scenario.hosts))
        tightlink(bed, "source", "peers")

        image = os.urandom(10_000_000)
        (bed.folder / "image.iso").write_bytes(image)
        tightlink(bed, "source", "send", "image.iso")
        if any((bed.folder / host / "image.iso").read_bytes() != image for host in others):
            sys.exit("a copy is wrong")

        print("\nb1$ kill -9 %1")
        peers["b1"].kill()
        time.sleep(3)
        tightlink(bed, "a1", "peers")

        print("\nb1$ tightlink serve --join a2 --dir incoming &")
        bed.serve("b1", "--join", "a2", "--dir", bed.folder / "b1")
        tightlink(bed, "source", "send", "image.iso")


if __name__ == "__main__":
    main()
