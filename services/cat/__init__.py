"""CAT: applies the Extended Services updates that arrive while a fleet is serving."""
