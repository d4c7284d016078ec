"""The names that options take. Apart from the settings, so that `--help` imports nothing heavy."""

from pathlib import Path

FEATURES = ("sift", "orb", "surf")
KINDS = ("auto", "plain", "radar", "radar-db", "heights")
MODELS = ("auto", "shift", "similarity", "affine", "homography", "polynomial", "local", "none")
MOVING_GROUND = ("auto", "ignore", "follow")
RESAMPLINGS = ("nearest", "bilinear", "cubic", "lanczos")
CAMERAS = ("rpc", "parallel", "frame")
EXPORTS = ("gcps", "qgis", "displacement", "header", "rpc")


def presets() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    folder = package / "presets" if (package / "presets").is_dir() else package.parent / "configs"  # wheel or checkout
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}
