"""Which records have which words: a narrow interface, and the engines behind it."""
