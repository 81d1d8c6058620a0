"""Convex relaxations of a stack, as cone programs. `program.relax` builds one."""
