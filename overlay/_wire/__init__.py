"""Control connections: addresses, keys, TLS and frames. docs/protocol.md is the specification."""
