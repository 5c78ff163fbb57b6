"""Values and derivatives at a point."""
