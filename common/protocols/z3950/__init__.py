"""Z39.50: the target and origin machines, and the asyncio server and client that run them."""
