"""The scores and the dials of a state that has settled."""
