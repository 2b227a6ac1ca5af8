"""The model of a real pair. `model.py` has its steps in order, and docs/model.md states it."""
