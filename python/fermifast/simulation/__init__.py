"""Simulated skies: sources and a diffuse background, seen through a real response."""
