"""Validate STAC offline, against the copies of the published schemas that pystac ships."""

import json
from importlib.resources import files

import pystac
from pystac.validation import JsonSchemaSTACValidator


def assert_valid_stac(path):
    """Hold a file to the core schema, and to that of every extension that it declares."""
    document = json.loads(path.read_text(encoding="utf-8"))
    validator = JsonSchemaSTACValidator(allow_list=[])  # so it fetches nothing
    kind, version = pystac.STACObjectType(document["type"]), document["stac_version"]
    assert validator.validate_core(document, kind, version)
    for uri in document.get("stac_extensions", []):
        name, release = uri.split("/")[-3:-1]
        schema = json.loads(
            (files(pystac) / f"extensions/json-schema/{name}/{release}.json").read_text()
        )
        # The projection extension refers to PROJJSON's schema, for a field that is never written.
        assert "proj:projjson" not in json.dumps(document)
        validator.schema_cache[uri] = schema
        assert validator.validate_extension(document, kind, version, uri)
