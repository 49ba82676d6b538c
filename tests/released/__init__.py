"""What the released versions promised: their public surface, their figures and their files.

`record.py` writes these down at a release. Nothing here imports a private name of the library.
"""
