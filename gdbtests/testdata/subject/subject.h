#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define OPAQUE __attribute__((noipa))

#define CHECK(condition)                                                                       \
    do {                                                                                       \
        if (!(condition)) {                                                                    \
            dprintf(2, "WRONG: %s:%d: %s (errno %d)\n", __FILE__, __LINE__, #condition, errno); \
            _exit(1);                                                                          \
        }                                                                                      \
    } while (0)

/* COMMAND(name) defines what the input line "name ARG" does. */
struct command {
    const char *name;
    void (*run)(const char *arg);
};
#define COMMAND(name)                                                                            \
    static void command_##name(const char *arg);                                                 \
    static const struct command entry_##name                                                     \
        __attribute__((used, section("commands"), aligned(16))) = {#name, command_##name};       \
    static void command_##name(const char *arg)

/* counted is called only as often as a test asks. */
long counted(long n);
void call_counted(long times);
pthread_t spawn(void *(*run)(void *), long arg);
