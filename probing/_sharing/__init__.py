"""Which flows share a link: the model, what rounds say of it, and the loads that find out.

docs/methods/sharing.md explains the method.
"""
