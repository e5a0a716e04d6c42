"""OAI-PMH 2.0 as a data provider, with no I/O."""
