"""A study in the forms that other tools take: a MATPOWER case, an LP file, a Pyomo model, the paper's matrices."""
