"""An image that may be radar, though nothing says so, matched in logarithms to see whether that is better."""

from dataclasses import replace

from fbmreg.geometry.image import Remembered
from fbmreg.scenes.scene import Scene, Scenes
from fbmreg.sensor.speckle import Logged


def as_radar(scenes: Scenes) -> Scenes | None:
    """With each image that may be radar's power or amplitude taken for that; None if neither may be."""
    taken = Scenes(taken_as_radar(scenes.reference), taken_as_radar(scenes.moving))
    return None if taken.reference is scenes.reference and taken.moving is scenes.moving else taken


def taken_as_radar(scene: Scene) -> Scene:
    """The very same scene, if it cannot be radar or is taken for it already."""
    logarithm = scene.unmasked.reading.if_radar
    if logarithm is None or scene.logarithm:
        return scene
    record = scene.record.model_copy(update={"kind": "radar"})
    return replace(
        scene, record=record, image=Remembered(Logged(scene.masking.image, logarithm), {}), logarithm=logarithm
    )
