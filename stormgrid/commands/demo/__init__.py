"""`demo`: a whole run on Raleigh."""
