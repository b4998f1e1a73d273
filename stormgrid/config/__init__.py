"""Read a pipeline file. The sections themselves stand beside the stages that use them."""
