"""The paper's formulation: the stack in rectangular coordinates, where every constraint is quadratic."""
