"""Write the JSON Schema of the two stage files to docs/schemas/. Run it after any change to their records."""

import copy
import json
from pathlib import Path

from fbmreg.records.stages import FORMAT_VERSION, LATEST_FORMAT_VERSION, CoarseResult
from fbmreg.results.solution import Solution

FOLDER = Path(__file__).parent.parent / "docs/schemas"
ONLY_IN_VERSION_2 = (("MappingRecord", "flow"), ("MappingRecord", "bands"), ("PolynomialRecord", "perspective"))


def schemas() -> dict[str, dict]:
    found = {}
    for name, record in (("coarse", CoarseResult), ("solution", Solution)):
        schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", **record.model_json_schema()}
        schema["required"] = ["format_version", "stage", *schema["required"]]
        schema["properties"]["format_version"] = {"const": FORMAT_VERSION}
        del schema["properties"]["fbmreg_version"]["default"]
        del schema["$defs"]["Settings"]["additionalProperties"]  # a later release may add some to this format
        later = copy.deepcopy(schema)
        later["properties"]["format_version"] = {"const": LATEST_FORMAT_VERSION}
        found[f"{name}-{LATEST_FORMAT_VERSION}.schema.json"] = later
        for part, field in ONLY_IN_VERSION_2:
            schema["$defs"][part]["properties"][field] = {"type": "null"}
        found[f"{name}-{FORMAT_VERSION}.schema.json"] = schema
    return found


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for file, content in schemas().items():
        (FOLDER / file).write_text(json.dumps(content, indent=1) + "\n")
