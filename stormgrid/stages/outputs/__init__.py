"""What a run writes last: its STAC catalog and its report."""
