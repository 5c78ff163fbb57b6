"""What users get back: immutable, and in their own units."""
