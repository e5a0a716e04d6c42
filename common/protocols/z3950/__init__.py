"""Z39.50: its ASN.1, the target and origin machines, and the asyncio shells around them."""
