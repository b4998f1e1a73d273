"""The inputs of a classifier: bands, indices, texture and ancillary layers."""
