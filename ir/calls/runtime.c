/* Linked with each external function. Messages go to standard error, which leaves JSON alone. */
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>
#include "ModelicaUtilities.h"

static _Thread_local jmp_buf *escape;
static int has_failed;

void ModelicaVFormatMessage(const char *format, va_list values) { vfprintf(stderr, format, values); }
void ModelicaVFormatWarning(const char *format, va_list values) { vfprintf(stderr, format, values); }

/* A solver may try many points outside the function's range, so only the first is reported. */
void ModelicaVFormatError(const char *format, va_list values) {
    if (!has_failed++) {
        vfprintf(stderr, format, values);
        fputc('\n', stderr);
    }
    longjmp(*escape, 1);
}

#define FORMS(Kind)                                            \
    void ModelicaFormat##Kind(const char *format, ...) {       \
        va_list values;                                        \
        va_start(values, format);                              \
        ModelicaVFormat##Kind(format, values);                 \
        va_end(values);                                        \
    }                                                          \
    void Modelica##Kind(const char *text) { ModelicaFormat##Kind("%s", text); }
FORMS(Message)
FORMS(Warning)
FORMS(Error)

char *ModelicaAllocateStringWithErrorReturn(size_t length) { return calloc(length + 1, 1); }

char *ModelicaAllocateString(size_t length) {
    char *text = ModelicaAllocateStringWithErrorReturn(length);
    if (!text) ModelicaError("there is no memory for a string");
    return text;
}

/* The last of the `count` outputs says whether the call has succeeded. If not, the others are NaN. */
int modelc_run(void (*body)(const double *, double *), const double *in, double *out, int count) {
    jmp_buf here;
    escape = &here;
    if (setjmp(here)) {
        for (int k = 0; k < count - 1; k++) out[k] = strtod("nan", NULL);
        out[count - 1] = 0;
    } else {
        body(in, out);
        out[count - 1] = 1;
    }
    return 0;
}
