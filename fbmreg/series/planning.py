"""A series of scenes as a network: which pairs to match, and what a pair's registration gives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import cv2
import numpy as np

from fbmreg.geometry.image import View
from fbmreg.geometry.pixels import Box
from fbmreg.network.growth import Attempt
from fbmreg.network.links import Link, Node
from fbmreg.pipeline.locate import placement_of, require_even_pixels
from fbmreg.records.settings import Settings
from fbmreg.records.tracked import DAYS_A_YEAR
from fbmreg.results.registration import Registration
from fbmreg.scenes.scene import Scenes
from fbmreg.scenes.terrain import plan_terrain

_THUMBNAIL = 64
_LEAST_OVERLAP = 0.02  # of the smaller footprint
_NEXT_DATES = 2
_MOST_ALIKE = 3
_SEASON_DAYS = 30
_DATE_WEIGHT = 0.05  # of the log of the months between two scenes, beside their likeness


@dataclass(frozen=True)
class Member:
    """What is known of an image of the series before any matching.

    Attributes:
        node: Its size, and where its header puts it in the reference.
        is_placed: Whether it has such a header.
        band: The band that all its links are located by, and that its other bands are aligned with.
        date: When it was taken.
        thumbnail: Its gradients at a low resolution, as a unit vector.
        has_relief: Whether it is a raw image whose relief is corrected. Two such images cannot be linked.
        is_direct: Whether it can be linked to the reference only. So it is where each link would estimate a look angle.
    """

    node: Node
    is_placed: bool
    band: int
    date: datetime | None = None
    thumbnail: np.ndarray | None = None
    has_relief: bool = False
    is_direct: bool = False

    @classmethod
    def of(cls, scenes: Scenes, settings: Settings) -> Member:
        """The moving scene."""
        scene = scenes.moving
        terrain = plan_terrain(scenes, settings)[0]
        box = scene.image.box
        is_placed = scene.record.grid.is_placed and scenes.reference.record.grid.is_placed
        small = View(scene.image, box, max(min(box.shape) // _THUMBNAIL, 1)).loaded().values
        gradients = np.nan_to_num(np.gradient(cv2.resize(small, (_THUMBNAIL,) * 2, interpolation=cv2.INTER_AREA)))
        # Only their directions count, or a few clouds would decide.
        directions = (gradients / (np.hypot(*gradients) + 1e-30)).ravel()
        node = Node(box, placement_of(scenes).placement) if is_placed else Node(box)
        require_even_pixels(node.placement, scenes)
        return cls(
            node,
            is_placed,
            scene.record.band,
            scene.record.acquired,
            (directions / max(np.linalg.norm(directions), 1)).astype(np.float32),
            terrain is not None and terrain.raw == "moving",
            terrain is not None and (terrain.viewing.look_deg is None or terrain.viewing.grid.rpc is not None),
        )


def plan(members: Sequence[Member]) -> tuple[list[Attempt], np.ndarray]:
    """The pairs to match first, and how unlikely each pair is to match. The first member is the reference.

    Each scene is tried with the reference and with the next two dates; or if it has no date, with the three scenes most
    like it. The first scene of each quarter is also tried a year on, which bridges the seasons between. So a new scene
    brings no new pair among the others.
    """
    days = np.array([(each.date - datetime.min).total_seconds() / 86400 if each.date else np.nan for each in members])
    blank = np.zeros(2 * _THUMBNAIL**2, np.float32)
    thumbnails = np.array([blank if each.thumbnail is None else each.thumbnail for each in members])
    quarters = np.array([4 * each.date.year + (each.date.month - 1) // 3 if each.date else np.nan for each in members])
    gaps = days - days[:, None]
    likeness = np.abs(thumbnails @ thumbnails.T).round(4)
    distances = 1 - likeness + _DATE_WEIGHT * np.nan_to_num(np.log1p(np.abs(gaps) / 30))
    distances[~_can_link(members)] = np.inf
    pairs = [(0, node) for node in range(1, len(members))]
    for node in range(1, len(members)):
        others = 1 + np.flatnonzero(np.isfinite(distances[node, 1:]))
        if np.isnan(days[node]):
            chosen = others[np.argsort(distances[node, others], kind="stable")[:_MOST_ALIKE]].tolist()
        else:
            later = others[(gaps[node, others] > 0) | ((gaps[node, others] == 0) & (others > node))]
            off_season = np.abs(gaps[node, later] - DAYS_A_YEAR)
            chosen = later[np.argsort(gaps[node, later], kind="stable")[:_NEXT_DATES]].tolist()
            is_first_of_quarter = not ((quarters[others] == quarters[node]) & (gaps[node, others] < 0)).any()
            if is_first_of_quarter and (off_season < _SEASON_DAYS).any():
                chosen.append(later[off_season.argmin()])
        pairs += [(node, other) for other in chosen]
    return [Attempt.of(*pair) for pair in pairs], distances


def _can_link(members: Sequence[Member]) -> np.ndarray:
    boxes = np.array([Box.around(each.node.placement(each.node.box.lattice(3))) for each in members], float)
    sides = np.minimum(boxes[:, None, 2:], boxes[:, 2:]) - np.maximum(boxes[:, None, :2], boxes[:, :2])
    areas = np.prod(boxes[:, 2:] - boxes[:, :2], 1)
    flags = [(not each.is_placed, each.has_relief, each.is_direct) for each in members]
    unplaced, has_relief, is_direct = np.transpose(flags)
    can = (sides.clip(0).prod(-1) > _LEAST_OVERLAP * np.minimum.outer(areas, areas)) | unplaced | unplaced[:, None]
    can &= ~(has_relief & has_relief[:, None]) & ~is_direct & ~is_direct[:, None]
    can[0] = can[:, 0] = True  # a header may be far off, and a scene that is truly apart is refused at once
    np.fill_diagonal(can, False)
    return can


def settings_between(source: Member, settings: Settings, is_direct: bool) -> Settings:
    """Those of a link. Between two scenes, what was said of the moving image holds for both."""
    changes: dict[str, object] = {"max_error": None, "each_band": False}
    if not is_direct:
        own = {name: getattr(settings, name.replace("ref_", "")) for name in Settings.model_fields if "ref_" in name}
        changes |= own | {"ref_fragment_px": settings.ref_fragment_px}
        changes |= {"gcps": None, "raw": "moving" if settings.raw == "moving" else None}
        changes |= {} if source.has_relief else {"dem": (), "look_angle": None, "raw": None}
    return settings.model_copy(update=changes)


def link_of(ends: tuple[int, int], pair: Registration) -> Link:
    accuracy = pair.accuracy
    errors = accuracy.sampling_px, math.hypot(accuracy.bias_px, accuracy.shared_px), accuracy.structure_px
    return Link.of(ends, pair.mapping.without_relief, pair.points[pair.points.inliers], *errors)
