"""The default method on a long recursion, whose subproblems keep its states as variables."""
