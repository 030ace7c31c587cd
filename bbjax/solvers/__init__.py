"""The four methods, and the `Solution` that they share."""
