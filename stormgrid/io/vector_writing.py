"""Write a table with its outlines, a batch at a time, as a GeoPackage or as GeoParquet."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio

from stormgrid.grid.packed_outlines import Outlines, runs_of

_GEOMETRY = "geometry"
_TYPE_NAMES = {3: "Polygon", 6: "MultiPolygon", 7: "GeometryCollection"}
_BATCH_BYTES = 32_000_000


@dataclass(frozen=True)
class OutlinedTable:
    """A table whose rows have outlines, which are read only when they are needed."""

    frame: pd.DataFrame
    outlines: Outlines
    positions: np.ndarray  # of each row's outline

    def whole(self) -> gpd.GeoDataFrame:
        return gpd.GeoDataFrame(self.frame.copy(), geometry=self.outlines.series(self.positions))

    def write_geopackage(self, path: Path, layer: str) -> None:
        pyogrio.write_arrow(
            pa.RecordBatchReader.from_batches(self._schema, self._batches()),
            path,
            layer=layer,
            driver="GPKG",
            geometry_name=_GEOMETRY,
            geometry_type=self._types[0] if len(self._types) == 1 else "Unknown",
            crs=self._crs_text,
            # GeoPackage 1.2 opens without a warning in the GDAL of older desktop GIS.
            dataset_options={"VERSION": "1.2"},
            layer_options={"GEOMETRY_NAME": "geom"},
        )

    def write_geoparquet(self, path: Path) -> None:
        from pyarrow import parquet

        column = {
            "encoding": "WKB",
            "geometry_types": self._types,
            "crs": self.outlines.crs.proj.to_json_dict(),
        }
        about = {"version": "1.0.0", "primary_column": _GEOMETRY, "columns": {_GEOMETRY: column}}
        schema = self._schema.with_metadata({"geo": json.dumps(about)})
        texts = [each.name for each in schema if each.type == pa.string()]
        figures = list(self.frame.columns)
        with parquet.ParquetWriter(
            path, schema, use_dictionary=texts, write_statistics=figures
        ) as writer:
            for batch in self._batches():
                writer.write_batch(batch)

    @property
    def _crs_text(self) -> str:
        """The CRS by its code where it has one, so that a GIS knows it by name, and else as WKT."""
        crs = self.outlines.crs.proj
        code = crs.to_epsg()
        return f"EPSG:{code}" if code and crs.equals(code) else crs.to_wkt()

    @cached_property
    def _types(self) -> list[str]:
        return [_TYPE_NAMES[each] for each in np.unique(self.outlines.type_ids[self.positions])]

    @cached_property
    def _schema(self) -> pa.Schema:
        columns = [
            (name, pa.from_numpy_dtype(kind) if kind.kind in "biuf" else pa.string())
            for name, kind in self.frame.dtypes.items()
        ]
        return pa.schema([*columns, (_GEOMETRY, pa.binary())])

    def _batches(self) -> Iterator[pa.RecordBatch]:
        row_bytes = self.outlines.sizes[self.positions] + 8 * self.frame.shape[1]
        columns = [column.to_numpy() for _, column in self.frame.items()]
        for run in runs_of(row_bytes, _BATCH_BYTES):
            values = [*(each[run] for each in columns), self.outlines.wkb(self.positions[run])]
            pairs = zip(values, self._schema.types, strict=True)
            arrays = [pa.array(each, kind, from_pandas=True) for each, kind in pairs]
            yield pa.record_batch(arrays, schema=self._schema)
