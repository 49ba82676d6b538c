"""Observers of a run: the filter's health, the model's fit, and its densities' regularity."""
