"""Runs an exported controller in a program of its own, a step for each line that it reads."""

import subprocess
from pathlib import Path
from typing import NamedTuple

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
_DRIVER = r"""
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include "controller.h"

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

int main(void) {
    controller_t *c = malloc(sizeof *c);
    char name[200];
    double value, began;
    int k, status;
    controller_init(c);
    while (scanf("%199s %lf", name, &value) == 2) {
        if ((k = controller_find(controller_states, CONTROLLER_STATES, name)) >= 0)
            c->state[k] = value;
        else if ((k = controller_find(controller_parameters, CONTROLLER_PARAMETERS, name)) >= 0)
            c->parameter[k] = value;
        else if ((k = controller_find(controller_inputs, CONTROLLER_INPUTS, name)) >= 0)
            c->input[k] = value;
        else if (name[0] == '@')
            c->forecast[0][atoi(name + 1)] = value;
        else if (strcmp(name, "!") != 0)
            abort();
        else {
            began = now();
            status = controller_step(c);
            printf("%d %d %g %d", status, c->iterations, now() - began, (int)sizeof *c);
            for (k = 0; k < CONTROLLER_INPUTS; ++k) printf(" %.17g", c->input[k]);
            printf(" |");
            for (k = 0; k < CONTROLLER_LIMITS; ++k) printf(" %.17g", c->excess[k]);
            printf("\n");
            fflush(stdout);
        }
    }
    free(c);
    return 0;
}
"""


class Answer(NamedTuple):
    status: str
    iterations: int
    seconds: float
    bytes: int
    inputs: list[float]
    excess: list[float]


class Compiled:
    """For a folder with `controller.c`."""

    def __init__(self, folder, flags=("-O1",)):
        Path(folder, "driver.c").write_text(_DRIVER)
        command = ["cc", *STRICT, *flags, "controller.c", "driver.c", "-lm", "-o", "driver"]
        subprocess.run(command, cwd=folder, check=True)
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self._process = subprocess.Popen([Path(folder, "driver")], text=True, **pipes)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        errors = self._process.communicate()[1]
        assert (self._process.returncode, errors) == (0, "")

    def step(self, values, forecast=()):
        """`values` are states, parameters and applied inputs."""
        pairs = [*values.items(), *((f"@{k}", x) for k, x in enumerate(forecast)), ("!", 0)]
        print(*(f"{name} {float(x)!r}" for name, x in pairs), file=self._process.stdin, flush=True)
        head, excess = (part.split() for part in self._process.stdout.readline().split("|"))
        status = ("optimal", "softened", "fallback")[int(head[0])]
        numbers = ([float(x) for x in each] for each in (head[4:], excess))
        return Answer(status, int(head[1]), float(head[2]), int(head[3]), *numbers)
