"""Choosing a few of many candidates: one search and one set of constraints, for any score."""
