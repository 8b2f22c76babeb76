"""The laws over a horizon: their design, their evaluation and their files."""
