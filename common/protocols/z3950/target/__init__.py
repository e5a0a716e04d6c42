"""The server's side of the protocol, with no I/O.

`machine.Target` turns bytes into requests and says when each may run. A service, listed in
`services`, is a coroutine that answers one request and awaits nothing but the `Backend`.
"""
