"""Errors, input arrays, files and status. Nothing here knows of models."""
