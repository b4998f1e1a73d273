"""The classical classifiers, and one interface to every classifier."""
