"""Survey eight servers on a simulated network, pick three, and draw the result.

python topology_plot.py docs/topology.svg
"""

import argparse

import trio

from overlay.testbed import Link, Scenario
from selection import pick_servers, survey

#: Each node's way towards the client, in Mb/s.
UPLINKS = {
    "core": ("client", 500),
    "transit": ("core", 90),
    "amsterdam": ("transit", 60),
    "frankfurt": ("transit", 45),
    "atlantic": ("core", 25),
    "ams-1": ("amsterdam", 100),
    "ams-2": ("amsterdam", 100),
    "ams-3": ("amsterdam", 50),
    "fra-1": ("frankfurt", 100),
    "fra-2": ("frankfurt", 30),
    "lon-1": ("core", 35),
    "nyc-1": ("atlantic", 100),
    "nyc-2": ("atlantic", 15),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="a .svg or .png file to draw in")
    file = parser.parse_args().file

    servers = [name for name in UPLINKS if name[-1].isdigit()]
    scenario = Scenario()
    for host in ["client", *servers]:
        scenario.add_host(host)
    for node, (onwards, rate_mbps) in UPLINKS.items():
        scenario.add_link(node, onwards, Link(rate_mbps * 1e6, delay_s=0.002))

    topology = trio.run(survey, scenario.simulator(me="client"), servers)
    choice = pick_servers(topology, k=3)
    print(topology.to_text(choice.chosen), choice.reason, sep="\n\n")
    if file:
        topology.plot(file, choice.chosen)


if __name__ == "__main__":
    main()
