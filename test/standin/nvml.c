/* A stand-in for libnvidia-ml.so.1, compiled against NVIDIA's own header.
 *
 * It has four GPUs, of which 1 and 3 share an NVLink. Their minor numbers run
 * the other way. What can change is a number in a file under $YOQ_DRIVER_ROOT/state. */
#define NVML_NO_UNVERSIONED_FUNC_DEFS
#include <nvml.h>
#include <stdio.h>
#include <stdlib.h>

enum { GPUS = 4, PARTS = 2, HALF = NVML_GPU_INSTANCE_PROFILE_3_SLICE, HALF_ID = 9 };

/* Every kind of handle points to one of these. part is 0 for a whole GPU. */
static struct unit {
	int gpu, part;
} units[GPUS][1 + PARTS];

#define UNIT(h) ((struct unit *)(h).handle)
#define GIVE(out, unit) ((out)->handle = (void *)(unit), NVML_SUCCESS)
#define RETURN(out, value) return *(out) = (value), NVML_SUCCESS

static FILE *state(const char *name, int gpu, int part, const char *mode)
{
	char path[4096];

	snprintf(path, sizeof(path), "%s/state/%s%d%.0d", getenv("YOQ_DRIVER_ROOT"), name, gpu, part);
	return fopen(path, mode);
}

static int get(const char *name, const struct unit *u, int value)
{
	FILE *f = state(name, u->gpu, u->part, "r");

	if (f && (fscanf(f, "%d", &value), fclose(f)))
		abort();
	return value;
}

static nvmlReturn_t set(const char *name, const struct unit *u, int value)
{
	FILE *f = state(name, u->gpu, u->part, "w");

	return f && fprintf(f, "%d", value) && !fclose(f) ? NVML_SUCCESS : NVML_ERROR_NO_PERMISSION;
}

static nvmlReturn_t slot(int gpu, nvmlPciInfo_t *pci)
{
	RETURN(pci, ((nvmlPciInfo_t){ .bus = 0x1a + 0x10 * gpu }));
}

nvmlReturn_t nvmlInit_v2(void)
{
	for (int gpu = 0; gpu < GPUS; gpu++)
		for (int part = 0; part <= PARTS; part++)
			units[gpu][part] = (struct unit){ gpu, part };
	return get("broken", units[0], 0) ? NVML_ERROR_DRIVER_NOT_LOADED : NVML_SUCCESS;
}

nvmlReturn_t nvmlShutdown(void) { return NVML_SUCCESS; }
const char *nvmlErrorString(nvmlReturn_t r) { return r == NVML_ERROR_GPU_IS_LOST ? "GPU is lost" : "Refused"; }
nvmlReturn_t nvmlSystemGetDriverVersion(char *s, unsigned n) { return snprintf(s, n, "550.54.15"), NVML_SUCCESS; }
nvmlReturn_t nvmlDeviceGetCount_v2(unsigned *n) { RETURN(n, GPUS); }

nvmlReturn_t nvmlDeviceGetHandleByIndex_v2(unsigned i, nvmlDevice_t *d)
{
	return get("lost", units[i], 0) ? NVML_ERROR_GPU_IS_LOST : GIVE(d, units[i]);
}

nvmlReturn_t nvmlDeviceGetName(nvmlDevice_t d, char *s, unsigned n)
{
	return snprintf(s, n, "NVIDIA %s%s", UNIT(d)->gpu ? "A100" : "H100", UNIT(d)->part ? " MIG 3g.20gb" : ""), NVML_SUCCESS;
}

nvmlReturn_t nvmlDeviceGetUUID(nvmlDevice_t d, char *s, unsigned n)
{
	return snprintf(s, n, "%s-u%d%.0d", UNIT(d)->part ? "MIG" : "GPU", UNIT(d)->gpu, UNIT(d)->part), NVML_SUCCESS;
}

nvmlReturn_t nvmlDeviceGetMinorNumber(nvmlDevice_t d, unsigned *n) { RETURN(n, GPUS - 1 - UNIT(d)->gpu); }
nvmlReturn_t nvmlDeviceGetPciInfo_v3(nvmlDevice_t d, nvmlPciInfo_t *pci) { return slot(UNIT(d)->gpu, pci); }
nvmlReturn_t nvmlDeviceGetCudaComputeCapability(nvmlDevice_t d, int *major, int *minor) { *minor = 0; RETURN(major, UNIT(d)->gpu ? 8 : 9); }

nvmlReturn_t nvmlDeviceGetMemoryInfo(nvmlDevice_t d, nvmlMemory_t *m)
{
	RETURN(m, ((nvmlMemory_t){ .total = (UNIT(d)->part ? 20ULL : UNIT(d)->gpu ? 40ULL : 80ULL) << 30, .used = 512 << 20 }));
}

nvmlReturn_t nvmlDeviceGetNvLinkState(nvmlDevice_t d, unsigned link, nvmlEnableState_t *on)
{
	if (link >= 12)
		return NVML_ERROR_INVALID_ARGUMENT;
	RETURN(on, link == 4 && UNIT(d)->gpu % 2);
}

nvmlReturn_t nvmlDeviceGetNvLinkRemotePciInfo_v2(nvmlDevice_t d, unsigned link, nvmlPciInfo_t *pci) { return slot(GPUS - UNIT(d)->gpu, pci); }

nvmlReturn_t nvmlDeviceGetNvLinkRemoteDeviceType(nvmlDevice_t d, unsigned link, nvmlIntNvLinkDeviceType_t *type)
{
	RETURN(type, get("switched", units[0], 0) ? NVML_NVLINK_DEVICE_TYPE_SWITCH : NVML_NVLINK_DEVICE_TYPE_GPU);
}

nvmlReturn_t nvmlDeviceGetTemperature(nvmlDevice_t d, nvmlTemperatureSensors_t s, unsigned *n) { RETURN(n, get("temperature", UNIT(d), 40)); }
nvmlReturn_t nvmlDeviceGetTemperatureThreshold(nvmlDevice_t d, nvmlTemperatureThresholds_t t, unsigned *n) { RETURN(n, t == NVML_TEMPERATURE_THRESHOLD_SLOWDOWN ? 90 : 95); }
nvmlReturn_t nvmlDeviceGetUtilizationRates(nvmlDevice_t d, nvmlUtilization_t *u) { RETURN(u, ((nvmlUtilization_t){ 75, 25 })); }
nvmlReturn_t nvmlDeviceGetPowerUsage(nvmlDevice_t d, unsigned *n) { return UNIT(d)->gpu ? NVML_ERROR_NOT_SUPPORTED : (*n = 250500, NVML_SUCCESS); }

nvmlReturn_t nvmlDeviceGetTotalEccErrors(nvmlDevice_t d, nvmlMemoryErrorType_t type, nvmlEccCounterType_t counter, unsigned long long *n)
{
	RETURN(n, counter == NVML_VOLATILE_ECC ? get(type == NVML_MEMORY_ERROR_TYPE_CORRECTED ? "single" : "double", UNIT(d), 0) : 99);
}

/* MIG. A part is 0 while it is free, 1 with a GPU instance and 2 with a compute instance too. */

nvmlReturn_t nvmlDeviceGetMigMode(nvmlDevice_t d, unsigned *now, unsigned *next) { RETURN(now, *next = get("mig", UNIT(d), 0)); }
nvmlReturn_t nvmlDeviceSetMigMode(nvmlDevice_t d, unsigned mode, nvmlReturn_t *activation) { return *activation = set("mig", UNIT(d), mode); }
nvmlReturn_t nvmlDeviceGetMaxMigDeviceCount(nvmlDevice_t d, unsigned *n) { RETURN(n, PARTS); }
nvmlReturn_t nvmlDeviceGetGpuInstanceId(nvmlDevice_t d, unsigned *n) { RETURN(n, UNIT(d)->part); }
nvmlReturn_t nvmlDeviceGetComputeInstanceId(nvmlDevice_t d, unsigned *n) { RETURN(n, 0); }
nvmlReturn_t nvmlDeviceGetGpuInstanceById(nvmlDevice_t d, unsigned id, nvmlGpuInstance_t *i) { return GIVE(i, UNIT(d) + id); }
nvmlReturn_t nvmlGpuInstanceGetComputeInstanceById(nvmlGpuInstance_t i, unsigned id, nvmlComputeInstance_t *c) { return GIVE(c, UNIT(i)); }
nvmlReturn_t nvmlGpuInstanceGetInfo(nvmlGpuInstance_t i, nvmlGpuInstanceInfo_t *info) { RETURN(info, ((nvmlGpuInstanceInfo_t){ .id = UNIT(i)->part })); }
nvmlReturn_t nvmlComputeInstanceDestroy(nvmlComputeInstance_t c) { return set("part", UNIT(c), 1); }
nvmlReturn_t nvmlGpuInstanceDestroy(nvmlGpuInstance_t i) { return get("part", UNIT(i), 0) == 2 ? NVML_ERROR_IN_USE : set("part", UNIT(i), 0); }

nvmlReturn_t nvmlDeviceGetMigDeviceHandleByIndex(nvmlDevice_t d, unsigned i, nvmlDevice_t *mig)
{
	return get("part", UNIT(d) + 1 + i, 0) == 2 ? GIVE(mig, UNIT(d) + 1 + i) : NVML_ERROR_NOT_FOUND;
}

nvmlReturn_t nvmlDeviceGetGpuInstanceProfileInfoV(nvmlDevice_t d, unsigned kind, nvmlGpuInstanceProfileInfo_v2_t *info)
{
	if (info->version != nvmlGpuInstanceProfileInfo_v2 || kind != HALF)
		return NVML_ERROR_NOT_SUPPORTED;
	RETURN(info, ((nvmlGpuInstanceProfileInfo_v2_t){ .id = HALF_ID, .sliceCount = 3, .memorySizeMB = 20480, .name = "MIG 3g.20gb" }));
}

nvmlReturn_t nvmlDeviceGetGpuInstanceRemainingCapacity(nvmlDevice_t d, unsigned id, unsigned *n)
{
	RETURN(n, id == HALF_ID ? !get("part", UNIT(d) + 1, 0) + !get("part", UNIT(d) + 2, 0) : 0);
}

nvmlReturn_t nvmlDeviceCreateGpuInstance(nvmlDevice_t d, unsigned id, nvmlGpuInstance_t *i)
{
	for (struct unit *u = UNIT(d) + 1; id == HALF_ID && u <= UNIT(d) + PARTS; u++)
		if (!get("part", u, 0))
			return set("part", u, 1) ?: GIVE(i, u);
	return NVML_ERROR_INSUFFICIENT_RESOURCES;
}

nvmlReturn_t nvmlGpuInstanceGetComputeInstanceProfileInfo(nvmlGpuInstance_t i, unsigned kind, unsigned engine, nvmlComputeInstanceProfileInfo_t *info)
{
	if (kind > NVML_COMPUTE_INSTANCE_PROFILE_3_SLICE)
		return NVML_ERROR_NOT_SUPPORTED;
	RETURN(info, ((nvmlComputeInstanceProfileInfo_t){ .id = kind, .sliceCount = kind + 1 }));
}

nvmlReturn_t nvmlGpuInstanceCreateComputeInstance(nvmlGpuInstance_t i, unsigned id, nvmlComputeInstance_t *c)
{
	return id == NVML_COMPUTE_INSTANCE_PROFILE_3_SLICE ? set("part", UNIT(i), 2) ?: GIVE(c, UNIT(i)) : NVML_ERROR_INVALID_ARGUMENT;
}
