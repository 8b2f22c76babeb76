"""The schedules of devices over a horizon, and the search for their places."""
