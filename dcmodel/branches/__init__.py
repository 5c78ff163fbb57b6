"""The branch model of a tape at a point, and its Hessian."""
