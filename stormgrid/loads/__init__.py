"""From land use and rainfall to runoff, loads and watershed totals."""
