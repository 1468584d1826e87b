"""Draws of a fitted first stage, and sums over them."""
