"""The core: from rounds of measurement to the paths and shared links that explain them. It does no I/O.

Evidence passes through the modules in this order:

- `rounds` defines a round, which is the only way in, and `log` keeps the recent ones.
- `likelihood` says what one round says of one limit, and `levels` fits one limit's rate over time.
- `limits` holds all the limits and weighs a change to them. `search` proposes changes, with hints from `kinship`.
- `fit` prices the links, and does that work a little at a time.
- `records` is the only way out. It writes the fit into a `model` of paths and bottlenecks.

docs/methods/core.md explains the idea.
"""
