"""Where and in what pieces the records run. None of it changes a result, beyond rounding."""
