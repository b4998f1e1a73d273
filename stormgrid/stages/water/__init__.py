"""The stages of `stormgrid water`, which finds water and classes it by its spectra."""
