"""What a model may have beside its prior and its two kernels. None of it knows of bounds."""
