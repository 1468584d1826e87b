"""Fits to Dask data frames, of which only sums over the partitions come back."""

from .partitioned import Partitions, Rows, header, refuse_on_dask
from .summed_iv import fit_linear_iv
from .triangle import Triangle
