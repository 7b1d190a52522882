// Usage: threads CALLS [WAVES]
// In each wave, four new threads call work(id, i) for each i below CALLS. Every thread is
// bound to one CPU, and notes what a probe should see.
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>
#include <x86intrin.h>

enum { THREADS = 4, MAX_WAVES = 3, NOTED = 3 };

struct moment { long clock, tsc; };
struct { long tid, cpu; struct moment before[NOTED], after[NOTED]; } truth[THREADS * MAX_WAVES];
long pid, calls;
static pthread_barrier_t together;

__attribute__((noipa)) long work(long id, long i) { return id * 1000 + i; }
__attribute__((noipa)) void wave_done(void) { __asm__ volatile(""); }
__attribute__((noipa)) void done(void) { __asm__ volatile(""); }

static struct moment now(void) {
  struct timespec t;
  _mm_lfence();
  clock_gettime(CLOCK_MONOTONIC, &t);
  struct moment m = {t.tv_sec * 1000000000L + t.tv_nsec, __rdtsc()};
  _mm_lfence();
  return m;
}

static int bind_to_cpu(long id) {
  cpu_set_t set;
  if (sched_getaffinity(0, sizeof set, &set)) abort();
  int cpu = -1;
  for (int skip = id % CPU_COUNT(&set); skip >= 0; skip -= !!CPU_ISSET(cpu, &set)) cpu++;
  CPU_ZERO(&set);
  CPU_SET(cpu, &set);
  if (sched_setaffinity(0, sizeof set, &set)) abort();
  return cpu;
}

static void *run(void *arg) {
  long id = (long)arg;
  truth[id].tid = gettid();
  truth[id].cpu = bind_to_cpu(id);
  pthread_barrier_wait(&together);
  for (long i = 0; i < calls; i++) {
    if (i < NOTED) truth[id].before[i] = now();
    if (work(id, i) != id * 1000 + i) abort();
    if (i < NOTED) truth[id].after[i] = now();
  }
  return NULL;
}

int main(int argc, char **argv) {
  pid = getpid();
  calls = atol(argv[1]);
  pthread_barrier_init(&together, NULL, THREADS);
  for (long wave = 0; wave < (argc > 2 ? atol(argv[2]) : 1); wave++) {
    pthread_t threads[THREADS];
    for (long n = 0; n < THREADS; n++) pthread_create(&threads[n], NULL, run, (void *)(wave * THREADS + n));
    for (long n = 0; n < THREADS; n++) pthread_join(threads[n], NULL);
    wave_done();
  }
  done();
}
