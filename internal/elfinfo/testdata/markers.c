#define _SDT_HAS_SEMAPHORES 1
#include <sys/sdt.h>

#define SEMAPHORE(name) unsigned short demo_##name##_semaphore __attribute__((section(".probes")))
#define KEEP __attribute__((noipa))

SEMAPHORE(none);
SEMAPHORE(registers);
SEMAPHORE(constants);
SEMAPHORE(memory);
SEMAPHORE(global);

long table[4];

KEEP void registers(int a, unsigned long b, signed char c, unsigned short d, long e) {
  STAP_PROBE5(demo, registers, a, b, c, d, e);
}
KEEP void memory(long *p, long i, double *d) { STAP_PROBE3(demo, memory, p[-1], p[i + 2], *d); }

int main(void) {
  STAP_PROBE(demo, none);
  STAP_PROBE2(demo, constants, -5, 7UL);
  STAP_PROBE1(demo, global, table[2]);
  return 0;
}
