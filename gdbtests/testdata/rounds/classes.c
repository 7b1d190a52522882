/* Calls every function of classes.S with several arguments. */
#include "rounds.h"

struct entry {
    long (*function)(long);
    long needs;
};
extern const struct entry __start_entries[], __stop_entries[];

static void one_round(void)
{
    int level = __builtin_cpu_supports("avx512f") ? 2 : __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2");
    for (const struct entry *e = __start_entries; e < __stop_entries; e++)
        for (long argument = 0; argument < 3 && e->needs <= level; argument++)
            SAME(e->function(argument));
}
