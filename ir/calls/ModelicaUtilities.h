/* The utility functions that the Modelica specification promises to external C. */
#ifndef MODELICA_UTILITIES_H
#define MODELICA_UTILITIES_H
#include <stdarg.h>
#include <stddef.h>

void ModelicaMessage(const char *text);
void ModelicaWarning(const char *text);
void ModelicaError(const char *text);
void ModelicaFormatMessage(const char *format, ...);
void ModelicaFormatWarning(const char *format, ...);
void ModelicaFormatError(const char *format, ...);
void ModelicaVFormatMessage(const char *format, va_list values);
void ModelicaVFormatWarning(const char *format, va_list values);
void ModelicaVFormatError(const char *format, va_list values);
char *ModelicaAllocateString(size_t length);
char *ModelicaAllocateStringWithErrorReturn(size_t length);
#endif
