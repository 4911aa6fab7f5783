"""Helpers for the tests that solve a model's text."""

import modelc


def solver_of(saved, text, elements=None, compiling=None, **options):
    return modelc.compile(saved(text), **compiling or {}).transcribe(elements, **options)


def solve(saved, text, elements=None, compiling=None, **options):
    return solver_of(saved, text, elements, compiling, **options).solve()


def failure(solver, **options):
    try:
        solver.solve(**options)
    except modelc.SolveError as caught:
        return caught
    raise AssertionError("the solve succeeded")


def codes(result):
    return [d.code for d in result.diagnostics]


def reasons(result):
    return [run["reason"] for run in result.runs]


def messages(result):
    return " ".join(d.message for d in result.diagnostics)


def warnings(result):
    return [d.code for d in result.diagnostics if d.severity != "note"]
