"""Trying a finished law: on other problems, with failed parts, and on a richer state space."""
