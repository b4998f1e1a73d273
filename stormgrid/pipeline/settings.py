"""The pipeline file's schema, under its first import path."""

from stormgrid.commands.schema import Pipeline
from stormgrid.config.loader import tables_of

__all__ = ["Pipeline", "tables_of"]
