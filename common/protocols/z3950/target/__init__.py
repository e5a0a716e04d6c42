"""The server's side of the protocol, with no I/O.

`machine.TargetMachine` turns bytes into requests and says when each may run. Each service in
`machine.SERVICES` has a coroutine that returns the fields of its response and awaits nothing but
the `Backend`, and a `refuse_` function that returns those of a response with a diagnostic.
"""
