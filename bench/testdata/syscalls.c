/* For each number N that it reads, makes N system calls and prints the time of one.
   The call is getppid, which ignores its arguments: those are i + 1 and i % 256, for i from 0. */
#include <stdio.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static long now(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return t.tv_sec * 1000000000 + t.tv_nsec;
}

int main(void) {
  for (long calls; scanf("%ld", &calls) == 1;) {
    long start = now();
    for (long i = 0; i < calls; i++) syscall(SYS_getppid, i + 1, i & 0xff);
    printf("%.3f ns a call\n", (double)(now() - start) / calls);
    fflush(stdout);
  }
}
