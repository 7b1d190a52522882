// twice is only ever inlined. half is inlined once, and called once.
long global = 77;

static inline __attribute__((always_inline)) long twice(long n) {
  asm volatile("nop");
  return 2 * n;
}

long half(long n) {
  asm volatile("nop");
  return n / 2;
}

long (*volatile pointer)(long) = half;

__attribute__((noipa)) long outer(long n) {
  global += twice(n) + twice(n + 1) + half(n);
  return 999;
}

__attribute__((noipa)) void work(long i) { asm volatile("" ::"r"(i)); }
__attribute__((noipa)) void done(void) {}

int main(void) {
  for (long i = 0; i < 10; i++) work(2 * i - 4);
  outer(5);
  pointer(8);
  done();
}
