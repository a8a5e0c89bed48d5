"""A FHIR R4 Bundle of Observations."""

import json
from pathlib import Path

from hemo_formats.atomic import replacing
from hemo_formats.writers.gathered import Gathered
from hemo_formats.writers.json import array


def write(path: Path, gathered: Gathered) -> None:
    with replacing(path) as file:
        file.write(b'{"resourceType": "Bundle", "type": "collection"')
        if next(gathered.rows("fhir"), None):  # FHIR allows no empty array.
            file.write(b', "entry": ')
            file.writelines(text.encode() for text in array(map(json.dumps, gathered.rows("fhir"))))
        file.write(b"}\n")
