/* paced CALLS RATE: calls hot() at most RATE times a second, and prints the time of a call. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { BATCH = 250 };

long word;

__attribute__((noipa)) void hot(void) { word++; }
__attribute__((noipa)) void done(void) {}

static double now(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return t.tv_sec + t.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
  if (argc != 3) return 2;
  long calls = atol(argv[1]);
  double period = BATCH / atof(argv[2]), start = now();
  while (word < calls) {
    double next = now() + period;
    for (int i = 0; i < BATCH && word < calls; i++) hot();
    while (now() < next) {}
  }
  printf("%.3f ns a call\n", (now() - start) * 1e9 / calls);
  fflush(stdout);
  done();
}
