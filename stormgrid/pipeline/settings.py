"""The pipeline file's schema, under its first import path."""

from stormgrid.commands.schema import schema_for
from stormgrid.config.loader import tables_of

Pipeline = schema_for()

__all__ = ["Pipeline", "tables_of"]
