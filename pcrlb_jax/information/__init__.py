"""From weighted samples of the state to the terms (F, Q, C, I)."""
