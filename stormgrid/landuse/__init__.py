"""From labels to a model, and from a cube or a map to land use."""
