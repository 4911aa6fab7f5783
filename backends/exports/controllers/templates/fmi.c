/* The controller of $file.c as a unit for co-simulation in FMI 2.0, written by modelc.
 *
 * You may use this file for any purpose, without attribution and without any warranty.
 * It spells out the types of the standard's default platform, so it needs none of its headers.
 */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "$file.h"

#if defined(_WIN32)
#define EXPORT __declspec(dllexport)
#elif defined(__GNUC__)
#define EXPORT __attribute__((visibility("default")))
#else
#define EXPORT
#endif
#define JOINED(a, b) a##b
#define JOIN(a, b) JOINED(a, b)
#ifdef FMI2_FUNCTION_PREFIX
#define FMI(name) JOIN(FMI2_FUNCTION_PREFIX, fmi2##name)
#else
#define FMI(name) fmi2##name
#endif
#if defined(__GNUC__)
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

enum { STATUS_OK = 0, STATUS_DISCARD = 2, STATUS_ERROR = 3, CO_SIMULATION = 1 };

/* The value references of the Reals begin with the states. */
enum {
    FIRST_OUTPUT = ${NAME}_STATES,
    FIRST_PARAMETER = FIRST_OUTPUT + ${NAME}_INPUTS,
    FIRST_FORECAST = FIRST_PARAMETER + ${NAME}_PARAMETERS,
    FIRST_EXCESS = FIRST_FORECAST + ${NAME}_FORECASTS * ${NAME}_SAMPLES,
    REALS = FIRST_EXCESS + ${NAME}_LIMITS
};

typedef void (*Logger)(void *, const char *, int, const char *, const char *, ...);
typedef struct {
    Logger logger;
    void *(*allocate)(size_t, size_t);
    void (*release)(void *);
    void (*finished)(void *, int);
    void *environment;
} Callbacks;

typedef struct {
    ${name}_t controller;
    double reals[REALS], origin, samples;
    int status, initializing, stale;
} State;

typedef struct {
    State state;
    ${name}_t preview;
    Callbacks callbacks;
    char name[128];
} Unit;

static int refuse(const Unit *unit, const char *reason) {
    if (unit && unit->callbacks.logger)
        unit->callbacks.logger(
            unit->callbacks.environment, unit->name, STATUS_ERROR, "logStatusError", "%s", reason);
    return STATUS_ERROR;
}

static void reset(State *state) {
    int k;
    memset(state, 0, sizeof *state);
    ${name}_init(&state->controller);
    for (k = 0; k < ${NAME}_STATES; ++k) state->reals[k] = ${name}_states[k].start;
    for (k = 0; k < ${NAME}_INPUTS; ++k) state->reals[FIRST_OUTPUT + k] = ${name}_inputs[k].start;
    for (k = 0; k < ${NAME}_PARAMETERS; ++k)
        state->reals[FIRST_PARAMETER + k] = ${name}_parameters[k].start;
    for (k = 0; k < ${NAME}_FORECASTS; ++k)
        state->reals[FIRST_FORECAST + k * ${NAME}_SAMPLES] = ${name}_forecasts[k].start;
    state->origin = state->controller.time;
}

static double next_sample(const State *state) {
    return state->origin + state->samples * ${NAME}_PERIOD;
}

static void sample(State *state, ${name}_t *c) {
    double *reals = state->reals;
    int k, j;
    for (k = 0; k < ${NAME}_STATES; ++k) c->state[k] = reals[k];
    for (k = 0; k < ${NAME}_PARAMETERS; ++k) c->parameter[k] = reals[FIRST_PARAMETER + k];
    for (k = 0; k < ${NAME}_FORECASTS; ++k) {
        const double *own = reals + FIRST_FORECAST + k * ${NAME}_SAMPLES;
        for (j = 0; j < ${NAME}_SAMPLES; ++j) c->forecast[k][j] = own[0] + (j ? own[j] : 0);
    }
    c->time = next_sample(state);
    state->status = ${name}_step(c);
    for (k = 0; k < ${NAME}_INPUTS; ++k) reals[FIRST_OUTPUT + k] = c->input[k];
    for (k = 0; k < ${NAME}_LIMITS; ++k) reals[FIRST_EXCESS + k] = c->excess[k];
}

/* The initial outputs are those of a copy, since the inputs may change before the first step. */
static void preview(Unit *unit) {
    if (!unit->state.initializing || !unit->state.stale) return;
    unit->preview = unit->state.controller;
    sample(&unit->state, &unit->preview);
    unit->state.stale = 0;
}

EXPORT const char *FMI(GetTypesPlatform)(void) { return "default"; }
EXPORT const char *FMI(GetVersion)(void) { return "2.0"; }

EXPORT void *FMI(Instantiate)(const char *name, int type, const char *guid, const char *resources,
                              const Callbacks *callbacks, int visible, int logging) {
    Unit *unit = (Unit *)calloc(1, sizeof *unit);
    if (!unit) return NULL;
    if (callbacks) unit->callbacks = *callbacks;
    if (name) strncpy(unit->name, name, sizeof unit->name - 1);
    if (type != CO_SIMULATION || !guid || strcmp(guid, "$guid") != 0) {
        refuse(unit, "this is a unit for co-simulation with the GUID $guid");
        free(unit);
        return NULL;
    }
    reset(&unit->state);
    return unit;
}

EXPORT void FMI(FreeInstance)(void *unit) { free(unit); }

EXPORT int FMI(SetupExperiment)(void *unit, int has_tolerance, double tolerance, double start,
                                int has_stop, double stop) {
    ((Unit *)unit)->state.origin = start;
    return STATUS_OK;
}

EXPORT int FMI(EnterInitializationMode)(void *unit) {
    ((Unit *)unit)->state.initializing = ((Unit *)unit)->state.stale = 1;
    return STATUS_OK;
}

EXPORT int FMI(ExitInitializationMode)(void *unit) {
    preview((Unit *)unit);
    ((Unit *)unit)->state.initializing = 0;
    return STATUS_OK;
}

EXPORT int FMI(Reset)(void *unit) {
    reset(&((Unit *)unit)->state);
    return STATUS_OK;
}

/* Samples the inputs once for each multiple of the period from `time` until before the end. */
EXPORT int FMI(DoStep)(void *unit, double time, double length, int final) {
    State *state = &((Unit *)unit)->state;
    if (!(length >= 0 && fabs(time + length) < HUGE_VAL))
        return refuse((Unit *)unit, "a step needs a finite length that is not negative");
    for (; next_sample(state) < time + length - 1e-6 * ${NAME}_PERIOD; ++state->samples)
        sample(state, &state->controller);
    return STATUS_OK;
}

EXPORT int FMI(GetReal)(void *unit, const unsigned references[], size_t count, double values[]) {
    size_t k;
    preview((Unit *)unit);
    for (k = 0; k < count; ++k) {
        if (references[k] >= REALS) return refuse((Unit *)unit, "there is no such Real");
        values[k] = ((Unit *)unit)->state.reals[references[k]];
    }
    return STATUS_OK;
}

EXPORT int FMI(SetReal)(void *unit, const unsigned references[], size_t count,
                        const double values[]) {
    size_t k;
    for (k = 0; k < count; ++k) {
        long long place = references[k];
        if (place >= FIRST_EXCESS || (place >= FIRST_OUTPUT && place < FIRST_PARAMETER))
            return refuse((Unit *)unit, "only inputs and parameters can be set");
        ((Unit *)unit)->state.reals[place] = values[k];
    }
    ((Unit *)unit)->state.stale = 1;
    return STATUS_OK;
}

EXPORT int FMI(GetInteger)(void *unit, const unsigned references[], size_t count, int values[]) {
    size_t k;
    preview((Unit *)unit);
    for (k = 0; k < count; ++k) {
        if (references[k] != 0) return refuse((Unit *)unit, "the status is the only Integer");
        values[k] = ((Unit *)unit)->state.status;
    }
    return STATUS_OK;
}

EXPORT int FMI(GetFMUstate)(void *unit, void **saved) {
    if (!*saved && !(*saved = malloc(sizeof(State))))
        return refuse((Unit *)unit, "there is no memory for the state");
    *(State *)*saved = ((Unit *)unit)->state;
    return STATUS_OK;
}

EXPORT int FMI(SetFMUstate)(void *unit, void *saved) {
    ((Unit *)unit)->state = *(State *)saved;
    return STATUS_OK;
}

EXPORT int FMI(FreeFMUstate)(void *unit, void **saved) {
    if (saved) {
        free(*saved);
        *saved = NULL;
    }
    return STATUS_OK;
}

EXPORT int FMI(Terminate)(void *unit) { return STATUS_OK; }
EXPORT int FMI(SetDebugLogging)(void *unit, int on, size_t count, const char *const names[]) {
    return STATUS_OK;
}

#define NONE_OF(name, type) \
    EXPORT int FMI(name)(void *unit, const unsigned references[], size_t count, type values[]) { \
        return count ? refuse((Unit *)unit, "fmi2" #name " has no variable") : STATUS_OK; \
    }
NONE_OF(SetInteger, const int)
NONE_OF(GetBoolean, int)
NONE_OF(SetBoolean, const int)
NONE_OF(GetString, const char *)
NONE_OF(SetString, const char *const)

#define NO_STATUS(name, type) \
    EXPORT int FMI(name)(void *unit, int kind, type *value) { return STATUS_DISCARD; }
NO_STATUS(GetStatus, int)
NO_STATUS(GetRealStatus, double)
NO_STATUS(GetIntegerStatus, int)
NO_STATUS(GetBooleanStatus, int)
NO_STATUS(GetStringStatus, const char *)

#define ABSENT(name, parameters) \
    EXPORT int FMI(name) parameters { return refuse((Unit *)unit, "the unit has no fmi2" #name); }
ABSENT(CancelStep, (void *unit))
ABSENT(SerializedFMUstateSize, (void *unit, void *saved, size_t *size))
ABSENT(SerializeFMUstate, (void *unit, void *saved, char bytes[], size_t size))
ABSENT(DeSerializeFMUstate, (void *unit, const char bytes[], size_t size, void **saved))
ABSENT(SetRealInputDerivatives,
       (void *unit, const unsigned references[], size_t count, const int orders[],
        const double values[]))
ABSENT(GetRealOutputDerivatives,
       (void *unit, const unsigned references[], size_t count, const int orders[], double values[]))
ABSENT(GetDirectionalDerivative,
       (void *unit, const unsigned unknowns[], size_t rows, const unsigned knowns[], size_t columns,
        const double seeds[], double values[]))
