"""Z39.50, SRU and APM: each served over any `Backend`."""
