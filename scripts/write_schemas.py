"""Write the JSON Schema of the two stage files to docs/schemas/. Run it after any change to their records."""

import copy
import json
from pathlib import Path

from fbmreg.records.stages import FORMAT_VERSION, LATEST_FORMAT_VERSION, CoarseResult
from fbmreg.results.solution import Solution

FOLDER = Path(__file__).parent.parent / "docs/schemas"
NEW_IN_VERSION = {
    2: (("MappingRecord", "flow"), ("MappingRecord", "bands"), ("PolynomialRecord", "perspective")),
    3: (("ReliefRecord", "rays"),),
    4: (
        ("ReliefRecord", "units_m"),
        ("PlacementRecord", "reprojection"),
        ("BandRecord", "seam"),
        ("BandRecord", "field"),
    ),
}


def schemas() -> dict[str, dict]:
    found = {}
    for name, record in (("coarse", CoarseResult), ("solution", Solution)):
        schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", **record.model_json_schema()}
        schema["required"] = ["format_version", "stage", *schema["required"]]
        schema["properties"]["format_version"] = {}
        del schema["properties"]["fbmreg_version"]["default"]
        del schema["$defs"]["Settings"]["additionalProperties"]  # a later release may add some to this format
        for version in range(LATEST_FORMAT_VERSION, FORMAT_VERSION - 1, -1):
            schema["properties"]["format_version"] = {"const": version}
            found[f"{name}-{version}.schema.json"] = copy.deepcopy(schema)
            for part, field in NEW_IN_VERSION.get(version, ()):
                schema["$defs"][part]["properties"][field] = {"type": "null"}
    return found


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for file, content in schemas().items():
        (FOLDER / file).write_text(json.dumps(content, indent=1) + "\n")
