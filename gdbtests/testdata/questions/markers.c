// USDT markers in a program, or with -DLIBRARY in its library. The program counts how often
// it finds a marker's semaphore raised.
#define _SDT_HAS_SEMAPHORES 1
#include <sys/sdt.h>

#define SEMAPHORE(name) __attribute__((section(".probes"), visibility("hidden"))) volatile unsigned short name##_semaphore

#ifdef LIBRARY
SEMAPHORE(store_put);

void put(long key) {
  if (store_put_semaphore) STAP_PROBE1(store, put, key);
}
#else
SEMAPHORE(shop_order);
SEMAPHORE(shop_idle);

void put(long key);
long raised, total = 500;

__attribute__((noipa)) void order(int quantity, long price, const char *item) {
  if (shop_order_semaphore) {
    raised++;
    STAP_PROBE4(shop, order, quantity, price, item, total);
  }
  STAP_PROBE(shop, idle);
}

__attribute__((noipa)) void done(void) { __asm__ volatile(""); }

int main(void) {
  for (int round = 0; round < 2; round++) {
    for (int n = -2; n <= 2; n++) {
      order(n, 10000000000 + n, "tea");
      put(n);
    }
    done();
  }
}
#endif
