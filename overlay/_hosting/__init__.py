"""The serving side of probing: a peer admits clients, gives each a turn, and sends and times their packets.

`listeners` accepts connections, and one `agent` answers the requests on each. `limits` and `turns` decide
whether and when a request may run. `overlay._network` is the client that makes these requests.
"""
