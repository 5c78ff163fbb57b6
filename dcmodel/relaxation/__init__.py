"""A second lowering of the graph, for ranges, convexity and linear estimates on boxes."""
