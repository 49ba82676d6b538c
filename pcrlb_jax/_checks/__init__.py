"""All that refuses or reshapes a call's input, before anything is compiled."""
