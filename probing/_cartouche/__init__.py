"""The capacity of part of a path, after Harfoush, Bestavros and Byers, BUCS-TR-2001-016 (2001).

A cartouche is a burst of large packets, the magnifiers, with a small marker at each end. The magnifiers leave the
path at a chosen point. The slowest link before that point spaces the markers, which are too small for later links
to change their gap. The sections, lemmas and corollaries that this package cites are the paper's.

- `shapes` builds and sends cartouches, `lead_in` empties token buckets ahead of them, and `modes` filters their
  gaps.
- `prefix` measures the first links of a path, and `segment` any stretch of it.
- `tree` finds all the links that one sender's paths share, with `sentinels`, `levels`, `rates` and `fair_queues`.
"""

from probing._cartouche.prefix import shared_capacity
from probing._cartouche.result import SegmentEstimate
from probing._cartouche.segment import measure_segment
from probing._cartouche.tree import CartoucheTree, cartouche_tree

__all__ = ["CartoucheTree", "SegmentEstimate", "cartouche_tree", "measure_segment", "shared_capacity"]
