"""Plans a mission of hours. `method` says how."""
