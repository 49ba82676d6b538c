"""Readers of measured records, and of saved results."""
