"""Find scenes and describe their bands."""
