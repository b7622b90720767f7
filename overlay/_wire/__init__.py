"""Control connections, as docs/protocol.md specifies them.

From the bottom up: `address` and `keys` read what the user gives, `tls` and `tls_stream` encrypt, `frames` encodes
messages, `connection` exchanges them, and `handshake` makes a connection.
"""
