"""Water-quality classes from Landsat, after LaPotin and Kennedy (2000)."""
