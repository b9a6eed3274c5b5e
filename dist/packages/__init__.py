"""The parts of dist/build: one module for each kind of package, and what they share."""
