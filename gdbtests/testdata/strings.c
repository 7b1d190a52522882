// Keeps pointers to strings that only a frame can have, since they are on the heap.
#include <string.h>

struct {
	const char *first, *last;
} said;

void say(const char *text) { said.last = strdup(text); }

void done(void) {}

int main(void) {
	said.first = said.last = strdup("none yet");
	say("one");
	say("two");
	done();
}
