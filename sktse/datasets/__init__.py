"""Synthetic data with known coefficients. Each generator can be passed to `run_study`."""

from .._storage import publish
from ._network import make_school_network
from ._paper import (
    make_design_a,
    make_design_b,
    make_design_c,
    make_design_d,
    make_latent_probability,
)

__all__ = [
    "make_design_a",
    "make_design_b",
    "make_design_c",
    "make_design_d",
    "make_latent_probability",
    "make_school_network",
]
publish(globals())
