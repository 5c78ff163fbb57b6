"""Ways to propose better points. None of them proves anything."""
