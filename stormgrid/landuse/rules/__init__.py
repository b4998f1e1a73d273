"""An expert system that corrects a classifier's land use."""
