/* A stand-in for libcuda.so.1. Its device memory is the heap, and a copy takes a
 * millisecond or more. It refuses calls that lack a context, as the real one does. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { NOT_INITIALIZED = 3, INVALID_CONTEXT = 201, OUT_OF_MEMORY = 2 };

typedef unsigned long long address;

static int ready;
static char contexts[256];
static __thread char *current;

int cuInit(unsigned flags) { return ready = 1, 0; }
int cuGetErrorString(int status, const char **text) { return *text = status == OUT_OF_MEMORY ? "out of memory" : "misused", 0; }
int cuDeviceGetByPCIBusId(int *device, const char *id) { return *device = strtol(id + 5, NULL, 16), ready ? 0 : NOT_INITIALIZED; }
int cuDevicePrimaryCtxRetain(char **context, int device) { return *context = contexts + device, 0; }
int cuDevicePrimaryCtxRelease_v2(int device) { return current = NULL, 0; }
int cuCtxSetCurrent(char *context) { return current = context, 0; }
int cuCtxSynchronize(void) { return current ? 0 : INVALID_CONTEXT; }
int cuDeviceCanAccessPeer(int *can, int device, int peer) { return *can = device != 0x1a && peer != 0x1a, 0; }
int cuCtxEnablePeerAccess(char *peer, unsigned flags) { return current && peer != current ? 0 : INVALID_CONTEXT; }
int cuMemFree_v2(address p) { return free((void *)p), 0; }
int cuMemsetD8_v2(address p, unsigned char value, size_t n) { return memset((void *)p, value, n), 0; }
int cuMemcpyDtoH_v2(void *to, address from, size_t n) { return memcpy(to, (void *)from, n), 0; }

int cuMemAlloc_v2(address *p, size_t n)
{
	return !current ? INVALID_CONTEXT : n < 1 << 30 && (*p = (address)malloc(n)) ? 0 : OUT_OF_MEMORY;
}

int cuMemcpyPeerAsync(address to, char *to_context, address from, char *from_context, size_t n, void *stream)
{
	return memcpy((void *)to, (void *)from, n), usleep(1000), to_context != from_context ? 0 : INVALID_CONTEXT;
}
