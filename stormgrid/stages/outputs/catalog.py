"""The results, and the items that went into them, as STAC."""

from dataclasses import dataclass
from typing import Self

from stormgrid.catalog import publish
from stormgrid.engine.run_record import RECORD
from stormgrid.errors import InputError
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Stage
from stormgrid.stages.imagery.scenes import ScenesStage
from stormgrid.stages.plan import Plan, Run

_LISTS = publish.CATALOG, publish.COLLECTION, publish.RESULTS  # of the other files


@dataclass(frozen=True)
class CatalogStage(Stage):
    needs = (Domain, Crosswalk)
    uses = (ScenesStage,)
    may_write = (*_LISTS, publish.SOURCES)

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
        items = plan.items
        with run.folder.writing(publish.SOURCES) as path:
            publish.write_item_list(path, items, plan.note)
        skipped = {record["file"] for record in scenes.skips.records} if scenes else set()
        flags = plan[Crosswalk].variable.attributes
        documents = publish.results_files(
            name=publish.run_id(run.record),
            grid=plan[Domain].grid,
            files=[RECORD, *(n for n in plan.files if n not in _LISTS)],
            classes=dict(zip(flags["flag_values"], flags["flag_meanings"].split(), strict=True)),
            sources=[item for item in items if not (skipped and skipped & publish.files_of(item))],
            note=plan.note,
        )
        for name, document in documents.items():
            run.folder.write_json(name, document)
