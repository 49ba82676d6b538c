"""Further bounds from the sums that a bound keeps. No filter or simulation runs again."""
