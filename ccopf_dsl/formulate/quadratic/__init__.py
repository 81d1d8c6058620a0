"""The paper's formulation: the form in rectangular coordinates, where every constraint is quadratic."""
