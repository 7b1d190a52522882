// Calls visit three times, with a value of each kind in reach.
#include <stdbool.h>
#include <stdint.h>

enum colour { RED, GREEN = 5, BLUE = -2 };

typedef struct {
	short x, y;
} point;

struct order {
	unsigned long id;
	point where;
	enum colour colour;
	unsigned urgent : 1;
	int balance : 5;
	union {
		int word;
		unsigned char bytes[4];
	};
	char name[8];
	struct order *next;
};

struct order second = {.id = 2};
struct order first = {UINT64_MAX, {-1, 2}, BLUE, 1, -3, {0x04030201}, "first", &second};
int64_t lowest = INT64_MIN;
__int128 wide = -((__int128)1 << 100);
float third = 1.0f / 3;
double huge = 1e300, undefined = __builtin_nan("");
long double tenth = 0.1L, half = -0.5L;
bool yes = true;
char letter = 'A';
int grid[2][3] = {{1, 2, 3}, {4, 5, 6}};
int (*handler)(int);
const char *nasty = "\033[2J\"\\\n\x7f\xff\xc2\x9b\u00e9\u202e";
const char *unread = "never collected";
static volatile long total;

static inline __attribute__((always_inline)) void add(long amount)
{
	total += amount; // inlined
}

__attribute__((noipa)) long visit(struct order *order, int n, double scale, point at)
{
	long square = (long)n * n;
	static int calls;
	calls++;
	add(square);
	return square + order->id + (long)scale + at.y; // end of visit
}

int main(void)
{
	for (int n = 1; n <= 3; n++)
		visit(&first, -n, 1.5 * n, (point){7, n});
	return 0;
}
