"""From a problem to runs of a method: formulation, options, starts and the penalty."""
