"""Small models over a horizon, and the costs that are minimised on them."""
