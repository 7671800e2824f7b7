/* Times copies between two GPUs. It is C because a CUDA context belongs to a
 * thread, and declares the few calls itself so that no toolkit is needed. */
#include "cuda.h"

#include <dlfcn.h>
#include <stdbool.h>
#include <stdio.h>
#include <time.h>

typedef void *context;
typedef unsigned long long address;

enum { PEER_ACCESS_ALREADY_ENABLED = 704, PATTERN = 0xa5 };

struct session {
	void *library;
	struct copies result;
	struct end {
		int device;
		context context;
		address buffer;
	} ends[2];
};

/* Notes the first failure. */
static bool check(struct session *s, const char *call, int status)
{
	int (*describe)(int, const char **) = dlsym(s->library, "cuGetErrorString");
	const char *text = NULL;

	if (!status || s->result.failure[0])
		return !status;
	if (status > 0 && describe)
		describe(status, &text);
	snprintf(s->result.failure, sizeof(s->result.failure), "%s: %s", call, text ?: "the driver lacks it, or it failed");
	return false;
}

#define STATUS(s, name, signature, ...)                               \
	({                                                            \
		int(*function) signature = dlsym((s)->library, name); \
		function ? function(__VA_ARGS__) : -1;                \
	})
#define CALL(s, name, ...) check(s, name, STATUS(s, name, __VA_ARGS__))

static bool enter(struct session *s, const struct end *e)
{
	return CALL(s, "cuCtxSetCurrent", (context), e->context);
}

static bool finish(struct session *s)
{
	return CALL(s, "cuCtxSynchronize", (void));
}

static bool open_end(struct session *s, struct end *e, const char *bus_id, size_t size, unsigned char fill)
{
	return CALL(s, "cuDeviceGetByPCIBusId", (int *, const char *), &e->device, bus_id) &&
	       CALL(s, "cuDevicePrimaryCtxRetain", (context *, int), &e->context, e->device) && enter(s, e) &&
	       CALL(s, "cuMemAlloc_v2", (address *, size_t), &e->buffer, size) &&
	       CALL(s, "cuMemsetD8_v2", (address, unsigned char, size_t), e->buffer, fill, size) && finish(s);
}

static void close_end(struct session *s, const struct end *e)
{
	if (e->buffer && enter(s, e))
		CALL(s, "cuMemFree_v2", (address), e->buffer);
	if (e->context)
		CALL(s, "cuDevicePrimaryCtxRelease_v2", (int), e->device);
}

/* Leaves the source's context current. */
static bool connect_ends(struct session *s, const struct end *from, const struct end *to)
{
	if (!enter(s, from) || !CALL(s, "cuDeviceCanAccessPeer", (int *, int, int), &s->result.direct, from->device, to->device))
		return false;

	int status = s->result.direct ? STATUS(s, "cuCtxEnablePeerAccess", (context, unsigned), to->context, 0) : 0;

	return status == PEER_ACCESS_ALREADY_ENABLED || check(s, "cuCtxEnablePeerAccess", status);
}

static bool copy(struct session *s, const struct end *from, const struct end *to, size_t size, int times)
{
	while (times--)
		if (!CALL(s, "cuMemcpyPeerAsync", (address, context, address, context, size_t, void *), to->buffer, to->context,
			  from->buffer, from->context, size, NULL))
			return false;
	return finish(s);
}

static long long now(void)
{
	struct timespec t;

	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec * 1000000000LL + t.tv_nsec;
}

static void measure(struct session *s, const struct end *from, const struct end *to, size_t size, int times)
{
	unsigned char last = 0;

	if (!connect_ends(s, from, to) || !copy(s, from, to, size, 1)) /* The first pays for mappings. */
		return;

	long long began = now();

	if (!copy(s, from, to, size, times))
		return;
	s->result.nanoseconds = now() - began;
	if (enter(s, to) && CALL(s, "cuMemcpyDtoH_v2", (void *, address, size_t), &last, to->buffer + size - 1, 1) && last != PATTERN)
		snprintf(s->result.failure, sizeof(s->result.failure), "the data did not arrive; check the IOMMU and ACS settings");
}

struct copies time_copies(const char *library, const char *from, const char *to, size_t size, int times)
{
	struct session s = { .library = dlopen(library, RTLD_NOW) }; /* It stays: the driver has threads. */

	if (!s.library) {
		snprintf(s.result.failure, sizeof(s.result.failure), "%s; install the driver's libraries", dlerror());
		return s.result;
	}
	if (CALL(&s, "cuInit", (unsigned), 0) && open_end(&s, &s.ends[0], from, size, PATTERN) && open_end(&s, &s.ends[1], to, size, 0))
		measure(&s, &s.ends[0], &s.ends[1], size, times);
	close_end(&s, &s.ends[0]);
	close_end(&s, &s.ends[1]);
	return s.result;
}
