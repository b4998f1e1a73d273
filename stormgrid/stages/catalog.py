"""The results, and the items that went into them, as STAC."""

from dataclasses import dataclass
from typing import Self

from stormgrid.catalog import publish
from stormgrid.engine.run_record import RECORD
from stormgrid.errors import InputError
from stormgrid.io.zarr.schema import noted
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.stages.area import Domain
from stormgrid.stages.base import Plan, Run, Stage
from stormgrid.stages.scenes import ScenesStage


@dataclass(frozen=True)
class CatalogStage(Stage):
    may_write = (publish.CATALOG, publish.RESULTS, publish.SOURCES)

    @classmethod
    def plan(cls, plan: Plan) -> Self:
        plan.folder.check([publish.CATALOG])
        catalog = plan.folder / publish.CATALOG
        if publish.INDEX_ID.encode() in (catalog.read() or b""):
            raise InputError(
                f"{catalog} is a catalog of scenes, and a run writes its results under that name. "
                "Choose another output folder, or index into one of its own."
            )
        return cls()

    def finish(self, run: Run) -> None:
        plan, scenes = run.plan, run.plan.get(ScenesStage)
        listed = publish.item_list(plan.items) | noted(plan.note)
        run.folder.write_json(publish.SOURCES, listed, indent=None)
        skipped = {record["file"] for record in scenes.skips.records} if scenes else set()
        flags = plan[Crosswalk].variable.attributes
        results = publish.results_item(
            grid=plan[Domain].grid,
            files=[RECORD, *(n for n in plan.files if n not in (publish.CATALOG, publish.RESULTS))],
            classes=dict(zip(flags["flag_values"], flags["flag_meanings"].split(), strict=True)),
            sources=[item for item in plan.items if not skipped & publish.files_of(item)],
            note=plan.note,
        )
        run.folder.write_json(publish.RESULTS, results)
        run.folder.write_json(publish.CATALOG, publish.results_catalog(plan.note))
