"""The immutable array graph: its nodes, the record of an atom, and formulas as text."""
