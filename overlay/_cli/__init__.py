"""The `tightlink` command.

Each command is a module with `HELP`, `EXAMPLE`, `configure(parser)` and `async def run(args) -> int`.
Those modules import trio, numpy, rich and the rest inside `run`, which keeps `--help` quick.
"""
