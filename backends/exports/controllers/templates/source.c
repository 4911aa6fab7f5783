/* A model predictive controller, written by modelc. Link it with the mathematical library.
 *
 * CasADi $casadi generated the functions in the middle, with parts of its runtime under the licence
 * MIT-0. The equations belong to the model's authors. You may use the rest of this file, its header
 * and its example for any purpose, without attribution and without any warranty.
 */
#include "$file.h"

#include <math.h>
#include <string.h>

#if defined(__GNUC__)
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wunused-parameter"
#pragma GCC diagnostic ignored "-Wunused-variable"
#if !defined(__clang__)
#pragma GCC diagnostic ignored "-Wunused-but-set-variable"
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#if __GNUC__ >= 12
#pragma GCC diagnostic ignored "-Wdangling-pointer" /* in scratch arrays that are not read again */
#endif
#endif
#endif

$generated
#if defined(__GNUC__)
#pragma GCC diagnostic pop
#endif

const ${name}_signal ${name}_states[] = {
$state_table
};
const ${name}_signal ${name}_inputs[] = {
$input_table
};
const ${name}_signal ${name}_parameters[] = {
$parameter_table
};
const ${name}_signal ${name}_forecasts[] = {
$forecast_table
};
const ${name}_signal ${name}_limits[] = {
$limit_table
};
static const double first_forecast[$forecast_room][${NAME}_SAMPLES] = {
$forecast
};

int ${name}_find(const ${name}_signal *signals, int count, const char *name) {
    int k;
    for (k = 0; k < count; ++k)
        if (strcmp(signals[k].name, name) == 0) return k;
    return -1;
}

void ${name}_init(${name}_t *c) {
    const double *arg[$arg];
    double *res[$res];
    int k;
    memset(c, 0, sizeof *c);
    for (k = 0; k < ${NAME}_STATES; ++k) c->state[k] = ${name}_states[k].start;
    for (k = 0; k < ${NAME}_INPUTS; ++k) c->input[k] = ${name}_inputs[k].start;
    for (k = 0; k < ${NAME}_PARAMETERS; ++k) c->parameter[k] = ${name}_parameters[k].start;
    memcpy(c->forecast, first_forecast, sizeof c->forecast);
    c->time = $start_time;
    res[0] = c->own.memory[0];
    ${name}_casadi_reset(arg, res, c->own.iw, c->own.w, 0);
}

int ${name}_step(${name}_t *c) {
    const double *arg[$arg];
    double *res[$res], status;
    int now = 0;

    arg[0] = c->input;
    arg[1] = c->state;
    arg[2] = c->parameter;
    arg[3] = (const double *)c->forecast;
    arg[4] = &c->time;
    arg[5] = c->own.memory[0];
    res[0] = c->own.frame;
    res[1] = c->own.trial[now];
    res[2] = c->own.memory[1];
    ${name}_casadi_begin(arg, res, c->own.iw, c->own.w, 0);

    /* The first entry of a trial is zero until it is solved or has failed. */
    for (c->iterations = 0; c->iterations < ${NAME}_MOST_ITERATIONS && c->own.trial[now][0] == 0;
         ++c->iterations, now = !now) {
        arg[0] = c->own.frame;
        arg[1] = c->own.trial[now];
        res[0] = c->own.trial[!now];
        if (${name}_casadi_iterate(arg, res, c->own.iw, c->own.w, 0))
            ${name}_casadi_retreat(arg, res, c->own.iw, c->own.w, 0);
    }

    arg[0] = c->own.trial[now];
    arg[1] = c->own.memory[1];
    res[0] = c->input;
    res[1] = &status;
    res[2] = c->excess;
    res[3] = c->own.memory[0];
    ${name}_casadi_finish(arg, res, c->own.iw, c->own.w, 0);
    c->time += ${NAME}_PERIOD;
    return (int)status;
}
