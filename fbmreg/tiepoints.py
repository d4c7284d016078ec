"""What became of a fragment. The values are stored in tie-point tables, so they never change."""

from enum import StrEnum


class Status(StrEnum):
    INLIER = "inlier"
    OUTLIER = "outlier"
    NO_TEXTURE = "no_texture"
    UNCORRELATED = "uncorrelated"
    IMPRECISE = "imprecise"
    OUT_OF_RANGE = "out_of_range"


MEANINGS = {
    Status.INLIER: "used in the fit",
    Status.OUTLIER: "too far from the fitted mapping for its error",
    Status.NO_TEXTURE: "flat, or too few pixels valid in both images",
    Status.UNCORRELATED: "no more alike than unrelated ground",
    Status.IMPRECISE: "its error bound is over a pixel",
    Status.OUT_OF_RANGE: "its best match lies outside the search range",
}
