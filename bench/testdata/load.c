/* What the benchmarks trace: load MODE [CALLS [THREADS]].
   plain   calls hot() and prints the time of a call
   logged  does the same with a copy of hot() that has its tracing compiled in
   spin    keeps the longest time for which it did not run in longest_pause
   sleep   does nothing */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>
#include <x86intrin.h>

#define OPAQUE __attribute__((noipa, aligned(64)))

long word = 42;
volatile long longest_pause;
static __thread volatile long work;

OPAQUE void hot(int a, int b) { work++; }

/* The least that recording can cost: no probe, and a private buffer that is resident. */
static __thread struct record { unsigned long time, site, a, b; } *next_record;

OPAQUE void logged(int a, int b) {
  if (2 * a + 3 * b > 0) *next_record++ = (struct record){__rdtsc(), 1, a, b};
  work++;
}

OPAQUE void ready(void) {}
OPAQUE void done(void) {}

/* site1000 to site1999, which nothing calls. */
#define SITE(n) OPAQUE long site##n(long x) { return word += x * n; }
#define TEN(m, n) m(n##0) m(n##1) m(n##2) m(n##3) m(n##4) m(n##5) m(n##6) m(n##7) m(n##8) m(n##9)
#define SITES10(n) SITE(n##0) SITE(n##1) SITE(n##2) SITE(n##3) SITE(n##4) SITE(n##5) SITE(n##6) SITE(n##7) SITE(n##8) SITE(n##9)
#define SITES100(n) TEN(SITES10, n)
SITES100(10) SITES100(11) SITES100(12) SITES100(13) SITES100(14)
SITES100(15) SITES100(16) SITES100(17) SITES100(18) SITES100(19)

static long now(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return t.tv_sec * 1000000000 + t.tv_nsec;
}

static long calls;
static void (*callee)(int, int);
static pthread_barrier_t start_line;

static void *call(void *elapsed) {
  size_t size = calls * sizeof *next_record;
  if (callee == logged) next_record = memset(malloc(size), 1, size);
  pthread_barrier_wait(&start_line);
  long start = now();
  for (long i = 0; i < calls; i++) callee((i & 0xffff) + 1, i & 0xff);
  *(long *)elapsed = now() - start;
  return 0;
}

static void time_calls(int threads) {
  pthread_t id[threads];
  long elapsed[threads], total = 0;
  pthread_barrier_init(&start_line, 0, threads);
  for (int t = 0; t < threads; t++) pthread_create(&id[t], 0, call, &elapsed[t]);
  for (int t = 0; t < threads; t++) {
    pthread_join(id[t], 0);
    total += elapsed[t];
  }
  printf("%.3f ns a call\n", (double)total / calls / threads);
  fflush(stdout);
}

static void spin(void) {
  for (long last = now(), next;; last = next)
    if ((next = now()) - last > longest_pause) longest_pause = next - last;
}

int main(int argc, char **argv) {
  if (argc < 2) return 2;
  callee = strcmp(argv[1], "logged") ? hot : logged;
  calls = argc > 2 ? atol(argv[2]) : 1;
  ready();
  if (!strcmp(argv[1], "spin")) spin();
  if (!strcmp(argv[1], "sleep")) pause();
  time_calls(argc > 3 ? atoi(argv[3]) : 1);
  done();
}
