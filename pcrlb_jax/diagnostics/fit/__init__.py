"""Do the records fit the model? docs/fit.md has the method."""
