"""The optimality conditions at a solution: their active face, linearised and factored."""
