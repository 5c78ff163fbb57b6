"""Δ⁺, Δ⁻ and Δp, the bundle, the metric, and the subproblems with their global minimiser."""
