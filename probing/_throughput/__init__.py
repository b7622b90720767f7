"""What a TCP connection will get on a path. docs/methods/throughput.md explains the method.

A transfer short enough for a probe's budget is mostly slow start, so none is made. Two probes find what
holds TCP back, and a model (`tcp`) gives the rate:

- a trickle of the smallest packets (`trickle`) counts random loss, and watches for other people's TCP (`rivals`);
- a long load (`long_load`) empties a policer's bucket, which shows in the pattern of its losses (`policer`).

`one_path` adds both to `measure`. `selection` decides which of many paths are worth them.
"""
