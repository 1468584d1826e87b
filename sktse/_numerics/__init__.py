"""Matrices, factorisations, derivatives, normal draws and parallel work."""

from .coded_matrix import CodedMatrix
from .derivatives import jacobian, natural_scales, partials, row_steps, slopes_along_axes
from .effects import Effects
from .factor import (
    generalised_eigenvectors,
    matching_map,
    positive_part,
    solve,
    square_root,
    unit_eigenvectors,
    whitener,
    whitening,
)
from .matrix import Array, Matrix, dense_gram, group_indicator, row_chunks
from .normals import antithetic, check_covariance, draw_normal, half_normals, standard_normals
from .parallel import Settings, Stream, parallel_map, root_seed, stream, without_openmp
from .row_values import (
    among,
    as_columns,
    is_constant_within,
    is_unit,
    root_of,
    sums_by,
    unit_weights,
    weighted,
)
from .triangular import banded_product, is_large_and_symmetric, sandwich
