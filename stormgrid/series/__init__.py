"""Land use and loads through the years: a model for each, the chain that joins them, and trends."""
