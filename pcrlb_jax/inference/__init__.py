"""Sequential Monte Carlo. Nothing here knows of bounds."""
