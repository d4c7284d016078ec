"""A peer: what one would write around OpenCV's ECC. It fits one affine, and writes it and the warped image.

Usage: python ecc.py REFERENCE MOVING FOLDER. The two must be on one grid, and within some pixels of each other.
"""

import sys
from pathlib import Path

import cv2
import numpy as np
import rasterio


def main(reference_path: str, moving_path: str, folder: str) -> None:
    with rasterio.open(reference_path) as first, rasterio.open(moving_path) as second:
        reference, moving, profile = first.read(1).astype(np.float32), second.read(1), first.profile
    # OpenCV's warp takes indices of the reference to those of the moving image.
    warp, stop = np.eye(2, 3, dtype=np.float32), (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 50, 1e-6)
    valid = cv2.erode((moving > 0).astype(np.uint8), np.ones((9, 9), np.uint8))
    for factor in (4, 2, 1):
        theirs, ours, mask = (
            cv2.resize(each, None, fx=1 / factor, fy=1 / factor, interpolation=cv2.INTER_AREA)
            for each in (reference, moving.astype(np.float32), valid)
        )
        warp[:, 2] *= 2
        warp = cv2.findTransformECC(theirs, ours, warp, cv2.MOTION_AFFINE, stop, mask, 1)[1]
    Path(folder).mkdir()
    np.savetxt(Path(folder, "affine.txt"), cv2.invertAffineTransform(warp))
    with rasterio.open(Path(folder, "registered.tif"), "w", **profile | {"dtype": moving.dtype}) as target:
        flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
        target.write(cv2.warpAffine(moving, warp, reference.shape[::-1], flags=flags), 1)


if __name__ == "__main__":
    main(*sys.argv[1:])
