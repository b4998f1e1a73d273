"""What `stormgrid index` prints."""

import json
from typing import Any

from stormgrid.engine.console import summary_console, text_table


def show_index(index: dict[str, Any]) -> None:
    console = summary_console()
    rows = [(scene["id"], scene["date"], " ".join(scene["bands"])) for scene in index["scenes"]]
    console.print(text_table(("scene", "date", "bands"), rows, n_left=3))
    console.print(f"The catalog now lists {index['items']:,}. Under [scenes], write:")
    console.print(f"catalog = {json.dumps(index['catalog'], ensure_ascii=False)}", soft_wrap=True)
