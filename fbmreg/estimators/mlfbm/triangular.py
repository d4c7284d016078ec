"""Cholesky factors of small matrices, whose entries may be numbers or SIMD vectors.

At these sizes a call to LAPACK costs more than the work.
"""

import math
from typing import Any

import numpy as np

from fbmreg._runtime.compiled import helper


@helper
def factorise(matrix: Any, size: int) -> None:
    """Replace the lower triangle by its Cholesky factor, with the diagonal inverted. NaN if there is none."""
    for column in range(size):
        pivot = matrix[column, column]
        for k in range(column):
            pivot -= matrix[column, k] * matrix[column, k]
        inverse = 1.0 / math.sqrt(pivot)
        matrix[column, column] = inverse
        for row in range(column + 1, size):
            entry = matrix[row, column]
            for k in range(column):
                entry -= matrix[row, k] * matrix[column, k]
            matrix[row, column] = entry * inverse


@helper
def solve_lower(factor: Any, vector: Any, size: int) -> None:
    """Replace the first `size` entries of the vector by L⁻¹ times them."""
    for row in range(size):
        entry = vector[row]
        for k in range(row):
            entry -= factor[row, k] * vector[k]
        vector[row] = entry * factor[row, row]


@helper
def solve_upper(factor: Any, vector: Any, size: int) -> None:
    """Replace the first `size` entries of the vector by L⁻ᵀ times them."""
    for row in range(size - 1, -1, -1):
        entry = vector[row]
        for k in range(row + 1, size):
            entry -= factor[k, row] * vector[k]
        vector[row] = entry * factor[row, row]


@helper
def solve_free(information: np.ndarray, right: np.ndarray, free: np.ndarray) -> np.ndarray:
    """information⁻¹ · right over the free parameters, and zero for the others."""
    size = len(right)
    factor, solution = np.zeros((size, size)), np.zeros(size)
    for row in range(size):
        factor[row, row] = 1.0
        if free[row]:
            solution[row] = right[row]
            # A parameter that the data say nothing about gets a vast variance, and spoils no other.
            factor[row, row] = information[row, row] * (1 + 1e-6) + 1e-12
            for column in range(row):
                factor[row, column] = information[row, column] if free[column] else 0.0
    factorise(factor, size)
    solve_lower(factor, solution, size)
    solve_upper(factor, solution, size)
    return solution
