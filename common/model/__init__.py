"""Information retrieval apart from any protocol: what can be asked, and the answers."""
