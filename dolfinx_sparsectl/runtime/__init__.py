"""Errors on every rank, checks, progress, memory, and the versions of DOLFINx."""
