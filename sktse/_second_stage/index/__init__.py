"""Linear models and GLMs."""
