"""The C and Fortran functions whose meaning is known: tables, strings, files and LAPACK."""
