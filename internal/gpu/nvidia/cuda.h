#include <stddef.h>

struct copies {
	long long nanoseconds;
	int direct;
	char failure[256]; /* Empty if all went well. */
};

/* Loads the CUDA driver API from library. from and to are PCI bus ids. */
struct copies time_copies(const char *library, const char *from, const char *to, size_t size, int times);
