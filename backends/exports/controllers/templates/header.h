/* A model predictive controller, written by modelc. ${file}_example.c shows how to call it. */
#ifndef ${NAME}_H
#define ${NAME}_H

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_INTERFACE_VERSION $version
#define ${NAME}_MODEL $model
#define ${NAME}_PERIOD $period
/* A forecast has a value for now, and one for the end of each period of the horizon. */
#define ${NAME}_SAMPLES $samples
/* A step solves at most so many quadratic programs, each with at most $pivots pivots. */
#define ${NAME}_MOST_ITERATIONS $most

enum {
    ${NAME}_OPTIMAL,
    ${NAME}_SOFTENED, /* The plan exceeds a limit. `excess` says which, and by how much. */
    ${NAME}_FALLBACK  /* A value was not finite, or the solver failed and the last plan goes on. */
};

/* The places in the arrays below. The last name of each list is their number. */
enum {
$state_places
};
enum {
$input_places
};
enum {
$parameter_places
};
enum {
$forecast_places
};
enum {
$limit_places
};

typedef struct {
    char name[$name_size], unit[$unit_size], description[$description_size]; /* in UTF-8 */
    double start, min, max;
} ${name}_signal;

extern const ${name}_signal ${name}_states[], ${name}_inputs[], ${name}_parameters[],
    ${name}_forecasts[], ${name}_limits[];

/* All that one controller needs. It holds no pointer between steps, so a copy is a second one. */
typedef struct {
    /* Set these before a step. Each keeps its value until it is set again. */
    double state[$state_room];
    double parameter[$parameter_room];
    double forecast[$forecast_room][${NAME}_SAMPLES];
    double time; /* A step adds the period. */

    /* A step sets these. If the plant got other inputs, write them here before the next one. */
    double input[$input_room];
    double excess[$limit_room];
    int iterations;

    struct {
        double memory[2][$memory], trial[2][$trial], frame[$frame], w[$w];
        int iw[$iw];
    } own;
} ${name}_t;

/* Gives everything its value from the model. */
void ${name}_init(${name}_t *controller);

/* Call it once in each period. It always sets inputs within their bounds, and returns the status. */
int ${name}_step(${name}_t *controller);

/* The place of the model's name among so many signals, or -1. */
int ${name}_find(const ${name}_signal *signals, int count, const char *name);

#ifdef __cplusplus
}
#endif
#endif
