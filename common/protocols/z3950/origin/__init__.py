"""The client's side of the protocol, with no I/O: its state machine, requests and responses."""
