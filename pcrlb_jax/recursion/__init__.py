"""From the terms (F, Q, C, I) to covariances. Nothing here knows of models or particles."""
