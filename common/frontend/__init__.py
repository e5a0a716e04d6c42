"""The fleet as a `Backend`: a front end's sessions, permissions and result sets."""
