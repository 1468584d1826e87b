"""Inference on functions of the estimates, which needs no refit and no rows."""
