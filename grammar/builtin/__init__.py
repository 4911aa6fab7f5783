"""The part of the `Modelica` package that needs no library, as `.mo` files of our own."""
