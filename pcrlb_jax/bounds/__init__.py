"""The bounds themselves. `spine.py` states the method, and is the place to begin reading."""
