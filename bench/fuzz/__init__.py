"""Fuzzers for the parsers of untrusted input. They need atheris."""
