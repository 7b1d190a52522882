// Several functions and threads write to balance, one at a time.
#include <pthread.h>

volatile long balance = 100;
struct { volatile short before, small, after; } packed = {1, 2, 3};
long seen;

__attribute__((noipa)) void deposit(long n) { balance += n; }
__attribute__((noipa)) void withdraw(long n) { balance -= n; }
__attribute__((noipa)) void done(void) { __asm__ volatile(""); }

static void *in_thread(void *n) {
  withdraw((long)n);
  return NULL;
}

int main(void) {
  deposit(5);
  seen = balance;
  for (long n = 1; n <= 2; n++) {
    pthread_t thread;
    pthread_create(&thread, NULL, in_thread, (void *)(100 * n));
    pthread_join(thread, NULL);
  }
  deposit(0);
  packed.before = 10;
  packed.small = 20;
  packed.after = 30;
  packed.small = 21;
  done();
  deposit(1);
  return balance != -194;
}
