/* Builds with different values of FACTOR have different code at the same offset. */
long factor = FACTOR;

long plugin(long n) { return n * FACTOR; }
