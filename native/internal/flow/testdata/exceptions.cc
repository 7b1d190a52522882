// Nested cleanups give landing pads that the one before falls into.
#include <stdexcept>

volatile int sink;

struct Guard {
  int n;
  ~Guard() { sink = n; }
};

__attribute__((noipa)) void risky(int x) {
  if (x > 3) throw std::runtime_error("large");
}

extern "C" __attribute__((noipa)) int catcher(int x) {
  try {
    Guard a{1};
    risky(x);
    Guard b{2};
    risky(x + 1);
    Guard c{3};
    risky(x + 2);
  } catch (const std::exception &) {
    return -1;
  }
  return 0;
}

int main(int argc, char **) { return catcher(argc); }
