"""Timed UDP with no root: kernel receive timestamps, and pacing in a process of its own.

Estimators need to know when each packet left and arrived to within microseconds, whatever the host program is
doing.

- To send, `pacer` hands a schedule to `pace`, which runs outside the host program's GIL.
- To receive, a `port` reads datagrams in batches (`reader`) and puts the kernel's stamps on a steady `clock`.
- A `channel` is the flow between two hosts. It has no destination until the other host has proved that it wants
  probes.
"""
