"""Deciding how one file gets to many hosts. Nothing in this package does any I/O.

The sending host is the *source*. A receiver that passes data on is a *relay*, and an *edge* leads from a *parent*,
or supplier, to a *child*. `plan` finds the best rate that there is, and `forecast` applies it to a saved topology.
`suppliers` chooses the edges, `scheduler` chooses the pieces that cross each, and `repair` mends a tree. `log` turns
what the edges carried into rounds for the fit. `overlay._relay` carries the decisions out.
"""
