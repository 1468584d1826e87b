"""What a GLM knows by its form, computed for any second stage from its scores."""
