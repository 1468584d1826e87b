"""Checks of a first stage of the user's own, against copies that are fitted to other data."""
