"""How edges get from a caller into the store's next version."""
