// Control flow that compilers produce from C.
#include <stdlib.h>

#define KEEP __attribute__((noipa))

volatile int sink;

KEEP int leaf(int x) { return x + sink; }
KEEP __attribute__((cold)) void complain(int x) { sink = x; }

// Only the table leads to a case that the one before falls into.
KEEP int dispatch(int x) {
  switch (x) {
  case 0: sink = 3; // fall through
  case 1: sink = 5; // fall through
  case 2: sink = 7; break;
  case 3: sink = 11; // fall through
  case 4: sink = 13; // fall through
  case 5: sink = 17; break;
  case 6: complain(x); return 9;
  }
  return sink;
}

KEEP int threaded(const unsigned char *pc) {
  static void *const labels[] = {&&one, &&two, &&three, &&done};
  goto *labels[*pc++];
one: sink = 1;
two: sink = 2;
three: sink = 3;
  goto *labels[*pc++];
done: return sink;
}

KEEP int differences(int x) {
  static const int offsets[] = {&&one - &&one, &&two - &&one, &&three - &&one};
  goto *(&&one + offsets[x]);
one: sink = 1;
two: sink = 2;
three: return sink;
}

KEEP int split(int x) {
  int y = leaf(x);
  if (y == 42) {
    complain(x);
    return leaf(y) * x;
  }
  return y + 1;
}

KEEP int tail(int x) { return leaf(x + 1); }
KEEP int tail_pointer(int (*f)(int)) { return f(1); }

int (*const handlers[])(int) = {leaf, tail, split};
KEEP int tail_table(int x) { return handlers[x](x); }

int main(int argc, char **argv) {
  if (argc > 9) abort();
  return dispatch(argc) + threaded((unsigned char *)argv[0]) + differences(argc) +
         split(argc) + tail(argc) + tail_pointer(leaf) + tail_table(argc);
}
