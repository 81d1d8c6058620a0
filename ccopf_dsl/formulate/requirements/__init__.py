"""The variables, constraints and costs of a state, with one function for each requirement. `problem.py` calls them."""
