"""Filters, smoothers and true paths: all that samples the state. None of it knows of bounds."""
