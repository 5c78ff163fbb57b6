"""The DC piecewise-affine bundle method. It knows the oracle, and never the graph."""
