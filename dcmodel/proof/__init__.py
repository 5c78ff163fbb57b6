"""The search for a global optimum, and its proof."""
