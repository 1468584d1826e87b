"""Second stages built from a user's function."""
