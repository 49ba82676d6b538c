"""The answers that `bound=` may choose in place of the pooled bound, with one file for each."""
