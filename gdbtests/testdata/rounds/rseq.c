#include "rounds.h"

long t_sequence(void **current, long *counter);

static void one_round(void)
{
    void *current;
    long counter = 40;
    SAME(t_sequence(&current, &counter));
}
