"""What a state must obey, one physical requirement to a function. `problem.py` lists them."""
