"""Studies that build on the bound: simulation, comparison of filters, sensitivity and design."""
