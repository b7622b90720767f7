"""Ask networkx about a topology that `tightlink topology PEER... --save FILE` wrote.

python topology_queries.py FILE
"""

import sys

import networkx as nx

from selection import Topology, pick_servers
from tightlink import TightlinkError


def main(file: str) -> None:
    topology = Topology.load(file)
    graph = topology.to_networkx()  # edges follow the data: from the peers, through shared links, to "self"
    links = {node for node in graph if graph.nodes[node]["kind"] == "bottleneck"}

    for link in sorted(links):
        behind = sorted(nx.ancestors(graph, link) - links)
        print(f"{', '.join(behind)} share {graph.nodes[link].get('available_bps', 0) / 1e6:.0f} Mb/s")

    # Without this host the graph falls into groups, and no two of those compete for a link.
    groups = nx.weakly_connected_components(graph.subgraph(graph.nodes - {"self"}))
    for group in sorted(sorted(group - links) for group in groups):
        best = pick_servers(topology, 1, among=group)
        print(f"best of {', '.join(group)}: {', '.join(best.chosen)}, at {best.predicted_bps / 1e6:.0f} Mb/s")


if __name__ == "__main__":
    try:
        main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
    except TightlinkError as error:
        sys.exit(str(error))
