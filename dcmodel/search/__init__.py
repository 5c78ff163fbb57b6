"""Many local solves: starts and hops."""
