"""Pictures of a problem and its latest result."""
