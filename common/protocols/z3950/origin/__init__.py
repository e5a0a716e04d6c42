"""The client's side of the protocol, with no I/O: the machine, its requests and its readings."""
