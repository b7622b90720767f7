"""The little that all three packages need. Private: `overlay`, `probing` and `selection` re-export it."""
