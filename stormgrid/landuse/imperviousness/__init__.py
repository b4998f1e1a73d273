"""Imperviousness per pixel, from the bands that land use is classified from."""
