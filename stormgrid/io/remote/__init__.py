"""Reading from servers: many requests at once, each tile once, and patience in an outage."""
