"""The workspace of one fit: all images that it needs of the moving fragment, as the rows of one float32 array.

Each image is flat, with a margin of unused pixels between its lines and at both ends. A neighbour is then a fixed
offset, and sixteen pixels' neighbours are one load.
"""

import math
from typing import NamedTuple

import numpy as np

from fbmreg._runtime.compiled import helper
from fbmreg.estimators.mlfbm.simd import WIDTH, load, spread, total

DT, DS, ALPHA, DR, GAIN, OWN_VARIANCE, NOISE = range(7)
PARAMETERS = 7
MARGIN = 3

# The moving fragment, and 1 where a pixel is there and has reference around it.
DOWN, RIGHT, VALUE, PRESENT = range(4)
# The ground as the reference predicts it, and the variance of that. Each is followed by its four geometric slopes.
PREDICTED, KRIGING_VARIANCE = 4, 9
# The standardised error given the earlier neighbours, 1 where there is one, 1 over its spread, and what a unit of
# gain takes off it. Then how each parameter changes the error, and the log of its variance.
ERROR, USED, PRECISION, EXPLAINED, OF_ERROR = range(14, 19)
OF_VARIANCE = OF_ERROR + PARAMETERS
SPARE = OF_VARIANCE + PARAMETERS  # and the two after it


class Workspace(NamedTuple):
    images: np.ndarray
    stride: int  # from a pixel to the one below
    first: int
    end: int  # a whole number of SIMD vectors from `first`


@helper
def lay_out(moving: np.ndarray, coordinates: np.ndarray) -> Workspace:
    rows, cols = moving.shape
    stride = cols + MARGIN
    first = WIDTH * (MARGIN * (stride + 1) // WIDTH + 1)
    end = first + WIDTH * ((rows * stride - MARGIN - 1) // WIDTH + 1)
    images = np.zeros((SPARE + 3, end + first), np.float32)
    for row in range(rows):
        for col in range(cols):
            at, value = first + row * stride + col, moving[row, col]
            images[DOWN, at], images[RIGHT, at] = coordinates[0, row, col], coordinates[1, row, col]
            images[VALUE, at] = 0.0 if math.isnan(value) else value
    return Workspace(images, stride, first, end)


@helper
def dot(workspace: Workspace, one: int, other: int) -> float:
    summed = spread(0.0)
    for at in range(workspace.first, workspace.end, WIDTH):
        summed += load(workspace.images, one, at) * load(workspace.images, other, at)
    return total(summed)
