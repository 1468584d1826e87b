"""A network, from any of the forms that people keep it in."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._checks import listing
from ..._columns import Table, as_container, match
from ..._numerics import Array


def read_network(adjacency: Any, table: Table, groups: Array | None) -> Any:
    """The row-normalised G. A person with no friends has a row of zeros."""
    if adjacency is None or isinstance(adjacency, dict):
        raise ValueError("adjacency is required: a matrix, a list of matrices or an edge list.")
    n = table.n_rows
    people = pd.RangeIndex(n) if table.index is None else table.index
    if isinstance(adjacency, list | tuple) and adjacency and np.ndim(adjacency[0]) == 2:
        links = _from_blocks(adjacency, n, groups)
    else:
        if isinstance(adjacency, list | tuple):
            adjacency = pd.DataFrame(adjacency)
        adjacency = as_container(adjacency)
        if adjacency.shape == (n, n):
            links = _from_matrix(adjacency, people)
        elif adjacency.shape[1] in (2, 3) and not sparse.issparse(adjacency):
            links = _from_edges(pd.DataFrame(adjacency), people)
        else:
            raise ValueError(
                f"adjacency has shape {adjacency.shape}, but X has {n} rows. Pass a {n} x {n} "
                "matrix, a list of per-group matrices, or an edge list of (person, friend) rows."
            )
    if not (np.isfinite(links.data).all() and (links.data >= 0).all() and links.data.any()):
        raise ValueError("adjacency must hold some links, with finite, non-negative weights.")
    if len(selves := np.flatnonzero(links.diagonal())):
        raise ValueError(
            f"adjacency has self-links, for {listing(list(people[selves]))}. Nobody is their own "
            "peer: set the diagonal to zero, or drop those edges."
        )
    totals = links.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ links)


def _from_matrix(matrix: Any, people: pd.Index) -> Any:
    if isinstance(matrix, pd.DataFrame):
        labels = people.astype(str)
        matrix = matrix.rename(index=str, columns=str)
        unique = [axis for axis in matrix.axes if people.is_unique and axis.is_unique]
        places = [place for axis in unique if (place := match(axis, labels)).min() >= 0]
        if len(places) == 2:
            matrix = matrix.iloc[places[0], places[1]]
        elif any((np.diff(place) != 1).any() for place in places):
            raise ValueError(
                "Only one of adjacency's axes is labelled by X's index, and in another order. "
                "Label both its rows and its columns, or pass adjacency.to_numpy()."
            )
        matrix = matrix.to_numpy()
    return sparse.csr_array(matrix, dtype=np.float64)


def _from_blocks(blocks: Any, n: int, groups: Array | None) -> Any:
    shapes = [np.shape(block) for block in blocks]
    sizes = [shape[0] for shape in shapes]
    if any(rows != columns for rows, columns in shapes) or sum(sizes) != n:
        raise ValueError(
            f"adjacency's matrices must be square and cover the {n} rows of X between them; they "
            f"cover {sum(sizes)}."
        )
    if (
        groups is not None
        and not np.isin(np.flatnonzero(np.diff(groups)) + 1, np.cumsum(sizes)).all()
    ):
        raise ValueError(
            "adjacency's matrices apply to consecutive rows of X, but groups changes within one "
            "of them. Sort X by group, in the matrices' order, or pass an edge list."
        )
    parts = [
        sparse.csr_array(b if sparse.issparse(b) else np.asarray(b), dtype=float) for b in blocks
    ]
    return sparse.csr_array(sparse.block_diag(parts))


def _from_edges(edges: pd.DataFrame, people: pd.Index) -> Any:
    if not people.is_unique:
        raise ValueError("An edge list names people by X's index, which has duplicates.")
    ends = [match(people, pd.Index(edges.iloc[:, j])) for j in (0, 1)]
    unknown = pd.concat([edges.iloc[:, j][ends[j] < 0] for j in (0, 1)]).unique()
    if len(unknown):
        raise ValueError(
            f"adjacency has links to unknown people: {listing(list(unknown))}. An edge list names "
            "people by X's index, or by row number from 0 if it has none. Use X.set_index(id), "
            "or drop those edges."
        )
    weighted = edges.shape[1] == 3
    weights = edges.iloc[:, 2].to_numpy(dtype=float) if weighted else np.ones(len(edges))
    links = sparse.csr_array((weights, tuple(ends)), shape=(len(people), len(people)))
    return links if weighted else links.sign()  # a friend named twice counts once
