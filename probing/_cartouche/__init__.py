"""The capacity of part of a path: Harfoush, Bestavros and Byers, BUCS-TR-2001-016 (2001)."""

from probing._cartouche.prefix import shared_capacity
from probing._cartouche.result import SegmentEstimate
from probing._cartouche.segment import measure_segment
from probing._cartouche.tree import CartoucheTree, cartouche_tree

__all__ = ["CartoucheTree", "SegmentEstimate", "cartouche_tree", "measure_segment", "shared_capacity"]
