"""The JSON Schema of the link file, made from the tables and signatures that check a link."""

from sdla_xr.link.config.json_schema.build import SCHEMA_FILE, link_schema, schema_text

__all__ = ["SCHEMA_FILE", "link_schema", "schema_text"]
