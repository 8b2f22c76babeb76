"""What the calls return, a summary and a law, and how that is saved."""
