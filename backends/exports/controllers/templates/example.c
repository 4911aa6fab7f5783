/* Runs the controller for a few periods, with the states at their start values.
 *
 *     cc -O2 $file.c ${file}_example.c -lm -o example && ./example
 */
#include <stdio.h>

#include "$file.h"

static ${name}_t controller; /* It may be too large for the stack. */

/* Read the plant's sensors here. A value that is missing is NAN. */
static double measured(int place) { return ${name}_states[place].start; }

int main(void) {
    static const char statuses[][9] = {"optimal", "softened", "fallback"};
    int period, k, status;
    ${name}_init(&controller);
    for (period = 0; period < 5; ++period) {
        for (k = 0; k < ${NAME}_STATES; ++k) controller.state[k] = measured(k);
        printf("time %g:", controller.time);
        status = ${name}_step(&controller);
        for (k = 0; k < ${NAME}_INPUTS; ++k) /* Write them to the actuators here. */
            printf(" %s = %.9g,", ${name}_inputs[k].name, controller.input[k]);
        printf(" %s\n", statuses[status]);
    }
    return 0;
}
