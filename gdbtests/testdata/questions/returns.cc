// Functions that are left in every way there is. The program checks its own results.
#include <csetjmp>
#include <cstdlib>
#include <stdexcept>
#include <thread>
#include <vector>

#define CALLED extern "C" __attribute__((noipa))

static void expect(long got, long want) {
  if (got != want) abort();
}

CALLED long factorial(long n) {
  if (n <= 1) return 1;
  volatile long below = factorial(n - 1);
  return n * below;
}

CALLED long leaf(long n) { return n + 100; }
CALLED long middle(long n) { return leaf(2 * n); }
CALLED long tail(long n) { return n % 2 ? middle(n) : -n; }

long (*volatile pointer)(long) = leaf;
CALLED long tail_by_pointer(long n) { return pointer(n + 1); }
CALLED long tail_to_library(const char *text) { return strtol(text, nullptr, 10); }

CALLED long is_odd(long n);
CALLED long is_even(long n) { return n == 0 ? 1 : is_odd(n - 1); }
CALLED long is_odd(long n) { return n == 0 ? 0 : is_even(n - 1); }

CALLED long choose(long n) {
  switch (n) {
  case 0: return 10;
  case 1: return leaf(n) + 1;
  case 2: return leaf(n);
  case 3: return n * leaf(n);
  case 4: return 14;
  case 5: return -leaf(n);
  }
  return -1;
}

__attribute__((cold, noipa)) static long rarely(long n) { return -n; }
CALLED long mostly_hot(long n) {
  if (n == 2) return rarely(n) * rarely(n + 1) + 1000;
  return n;
}

static jmp_buf escape;
CALLED long maybe_jump(long n) {
  if (n % 2) longjmp(escape, 1);
  return 10 * n;
}
CALLED long jumps(long n) { return maybe_jump(n) + 1; }
CALLED long tail_jumps(long n) { return maybe_jump(n); }

CALLED long maybe_throw(long n) {
  if (n % 2) throw std::runtime_error("odd");
  return 10 * n;
}
CALLED long throws(long n) {
  std::vector<long> cleaned_up(n + 1, 1);
  return maybe_throw(n) + cleaned_up[n];
}
CALLED long tail_throws(long n) { return maybe_throw(n); }
CALLED long catches(long n) {
  try {
    return throws(n) + tail_throws(n);
  } catch (const std::exception &) {
    return -n;
  }
}

CALLED long threaded(long n) { return n > 0 ? leaf(n) : 0; }
CALLED void done() { __asm__ volatile(""); }

int main() {
  expect(factorial(5), 120);
  for (long n = 0; n < 4; n++) {
    expect(tail(n), n % 2 ? 2 * n + 100 : -n);
    expect(middle(50), 200);
    expect(tail_by_pointer(n), n + 101);
    expect(mostly_hot(n), n == 2 ? 1006 : n);
    expect(catches(n), n % 2 ? -n : 20 * n + 1);
    try {
      expect(tail_throws(n + 4), 10 * (n + 4));
    } catch (const std::exception &) {
      expect(maybe_throw(8), 80);
    }
  }
  expect(tail_to_library("42"), 42);
  expect(strtol("43", nullptr, 10), 43);
  expect(is_even(5), 0);
  expect(is_odd(1), 1);
  for (long n = 0; n < 7; n++) choose(n);
  for (volatile long n = 0; n < 4; n = n + 1) {
    if (!setjmp(escape)) expect(jumps(n), 10 * n + 1);
    if (!setjmp(escape)) expect(tail_jumps(n), 10 * n);
    expect(maybe_jump(8), 80);
  }
  std::vector<std::thread> threads;
  for (int t = 0; t < 4; t++) {
    threads.emplace_back([] {
      for (long n = 1; n <= 200; n++) expect(threaded(n) + leaf(-100), n + 100);
    });
  }
  for (auto &t : threads) t.join();
  done();
}
