"""Compile the library's programs for GPUs that need not be present, and count what they cost."""
