/* mainjob THREADS CALLS [wait]: each thread calls work(i, -thread) for i from 0 up to CALLS.
 * With -DLIBRARY this is only work, and with -DPROGRAM all the rest. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>

long work(long a, long b);

#ifndef PROGRAM
struct {
    int id;
    char name[12];
    double ratio;
} some_struct = {7, "seven", 0.5};
long not_collected = 99;

__attribute__((noipa)) long work(long a, long b)
{
    return a * some_struct.id + b;
}
#endif

#ifndef LIBRARY
static long calls;

__attribute__((noipa)) void done(void) { __asm__ volatile(""); }

static void *run(void *thread)
{
    long sum = 0;
    for (long i = 0; i < calls; i++)
        sum += work(i, -(long) thread);
    return (void *) (long) (sum != 7 * calls * (calls - 1) / 2 - calls * (long) thread);
}

int main(int argc, char **argv)
{
    long count = atol(argv[1]);
    calls = atol(argv[2]);
    if (argc > 3) {
        prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
        dprintf(1, "waiting\n");
        getchar();
    }
    pthread_t threads[16];
    for (long i = 1; i < count; i++)
        pthread_create(&threads[i], 0, run, (void *) i);
    int wrong = run(0) != 0;
    for (long i = 1; i < count; i++) {
        void *result;
        pthread_join(threads[i], &result);
        wrong |= result != 0;
    }
    done();
    puts(wrong ? "WRONG sums" : "sums are right");
    return wrong;
}
#endif
