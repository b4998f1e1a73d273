"""The pipeline file, the cluster, and the run that joins the stages."""
