"""SRU and SRW over any backend: the web service and the proxy both serve this."""
