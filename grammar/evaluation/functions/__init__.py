"""Calls of Modelica functions, which are inlined or compiled to routines."""
