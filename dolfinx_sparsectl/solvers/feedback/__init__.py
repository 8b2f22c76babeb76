"""Feedback in time on small dense models: Riccati equations, controllers and their cost."""
