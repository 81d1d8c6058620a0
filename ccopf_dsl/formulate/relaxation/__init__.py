"""Convex relaxations of a form, as cone programs. `program.relax` builds one."""
