"""What the pattern of a large program's rows and Hessian allows: rows packed by colour, and a band."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

WIDEST_BAND = 64
SMALLEST_BLOCK = 16


class Band(NamedTuple):
    """An order of the variables in which the matrix is block tridiagonal."""

    order: np.ndarray
    seeds: np.ndarray
    """[probe, z]: vectors whose products with the matrix hold each of its entries once."""
    blocks: np.ndarray
    """[block, diagonal or below, row, column]: where each entry is in those products, followed by 0 and 1."""
    holds_hessian: bool


class Structure(NamedTuple):
    wide: np.ndarray
    narrow: np.ndarray
    groups: np.ndarray
    """For each row, the backward pass that yields it: one for each wide row, then one for each colour."""
    owners: np.ndarray
    """[colour, z]: which narrow row of that colour holds the variable, or their count if none does."""
    places: np.ndarray
    """[narrow row, entry]: its entries in the flattened [colour, z], filled up with that array's size."""
    band: Band | None


def _band(pattern: Any, holds_hessian: bool) -> Band | None:
    count = pattern.shape[0]
    pattern = sparse.csr_array(pattern + pattern.T)
    widest = min(WIDEST_BAND, count // 8)
    if np.diff(pattern.indptr).max() > 2 * widest + 1:
        return None
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # It takes a while to import.

    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    position, entries = np.argsort(order), pattern.tocoo()
    half = int(np.abs(position[entries.row] - position[entries.col]).max(initial=0))
    if half > widest:
        return None
    size, probes = max(half, SMALLEST_BLOCK), 2 * half + 1
    block, below, row, column = np.ogrid[: -(-count // size), :2, :size, :size]
    row, column = block * size + row, (block - below) * size + column
    inside = (np.abs(row - column) <= half) & (column >= 0) & (np.maximum(row, column) < count)
    entry = column % probes * count + order[np.minimum(row, count - 1)]
    blocks = np.where(inside, entry, probes * count + (row == column)).astype(np.int32)
    return Band(order, position[None] % probes == np.arange(probes)[:, None], blocks, holds_hessian)


def _pack(rows: Any, narrow: np.ndarray, band: Band | None) -> Structure:
    """Gives each narrow row the first colour whose rows share no variable with it."""
    count, size = rows.shape
    wide, groups = np.setdiff1d(np.arange(count), narrow), np.zeros(count, np.int32)
    groups[wide] = np.arange(len(wide))
    owners, entries = np.zeros((0, size), np.int32), []
    for number, row in enumerate(narrow):
        columns = rows.indices[rows.indptr[row] : rows.indptr[row + 1]]
        colour = int(np.append((owners[:, columns] == len(narrow)).all(1), True).argmax())
        if colour == len(owners):
            owners = np.vstack([owners, np.full(size, len(narrow), np.int32)])
        owners[colour, columns], groups[row] = number, len(wide) + colour
        entries.append(colour * size + columns)
    places = np.full((len(narrow), max(map(len, entries), default=0)), owners.size, np.int32)
    for place, each in zip(places, entries, strict=True):
        place[: len(each)] = each
    return Structure(wide, narrow, groups, owners, places, band)


def all_wide(count: int, size: int) -> Structure:
    return _pack(sparse.csr_array((count, size), dtype=bool), np.zeros(0, int), None)


def analyse(rows: list[Any], counts: list[int], hessian: Any, size: int) -> Structure:
    """From the patterns of the groups of rows and of the Hessian, each None if it may be full."""
    pairs = list(zip(rows, counts, strict=True)) or [(None, 0)]
    known = np.concatenate([np.full(count, part is not None) for part, count in pairs])
    parts = [sparse.csr_array((count, size), dtype=bool) if part is None else part for part, count in pairs]
    every = sparse.vstack(parts, "csr")
    every.sum_duplicates()
    touched = np.where(known, np.diff(every.indptr), size)

    short = np.flatnonzero(touched <= min(WIDEST_BAND, size // 8))
    coupled = every[short].T @ every[short]
    if hessian is not None and (band := _band(coupled + hessian, True)):
        return _pack(every, short, band)
    # Rows that share no variable need no band, however long they are. The set's own come last.
    apart, used = [], np.zeros(size, bool)
    for row in np.flatnonzero(touched <= size // 4)[::-1]:
        columns = every.indices[every.indptr[row] : every.indptr[row + 1]]
        if not used[columns].any():
            apart.append(row)
            used[columns] = True
    if len(short) > len(apart) + WIDEST_BAND and (band := _band(coupled, False)):
        return _pack(every, short, band)
    return _pack(every, np.array(apart[::-1], int), None)
