"""What a user with no reference is told of a result: a few figures, and a page."""
