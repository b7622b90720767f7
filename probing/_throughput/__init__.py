"""Predicting what a TCP connection will get on a path, from UDP probes.

A real transfer (`_driver.transfers`) needs hosts that can run one, and is too short to feel rare loss or a deep
bucket. So two probes find what holds TCP back, and a model (`tcp`) gives the rate:

- A trickle of the smallest packets (`trickle`) counts random loss (`loss`), and shows competing TCP (`competing`).
- A long load (`long_load`) empties a policer's bucket, which shows in the pattern of its losses (`policer`).

`one_path` adds both to `measure_path`. In a survey, `selection` decides which paths are worth them.
"""
