"""The Lightning module, its data, its loss and its callbacks."""
