"""The photon index: the options that select its photons, and building and validating its tree."""
