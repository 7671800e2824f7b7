/* The container's log: files named log.N, each LOG_MAGIC and then frames. */
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "stage.h"

static struct {
	int dir, file;
	uint64_t sequence, size, max_size, max_files;
} log = { .dir = -1, .file = -1 };

int op_log(struct call *c)
{
	log.sequence = c->num[0];
	log.max_size = c->num[1];
	log.max_files = c->num[2];
	log.dir = open(c->str[0], O_PATH | O_DIRECTORY | O_CLOEXEC);
	return log.dir < 0 ? -1 : 0;
}

static const char *file_name(uint64_t sequence)
{
	static char name[32];

	snprintf(name, sizeof(name), "log.%" PRIu64, sequence);
	return name;
}

/* On a full disk a record is dropped whole: a torn one would hide the rest. */
static bool append(const void *data, size_t size)
{
	if (write(log.file, data, size) == (ssize_t)size) {
		log.size += size;
		return true;
	}
	if (ftruncate(log.file, log.size) < 0)
		log.size = log.max_size; /* leave the torn file behind */
	return false;
}

/* Opened at the first output, so a silent container costs no file. */
static bool open_current(void)
{
	if (log.file < 0) {
		log.file = openat(log.dir, file_name(log.sequence),
				  O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
		if (log.file < 0)
			return false;
		log.size = lseek(log.file, 0, SEEK_END);
	}
	return log.size > 0 || append(LOG_MAGIC, strlen(LOG_MAGIC));
}

static void rotate(void)
{
	close(log.file);
	log.file = -1;
	log.sequence++;
	if (log.sequence >= log.max_files)
		unlinkat(log.dir, file_name(log.sequence - log.max_files), 0);
}

void stage_log(const void *frame, size_t size)
{
	if (log.dir < 0 || !open_current())
		return;
	if (log.size > strlen(LOG_MAGIC) && log.size + size > log.max_size) {
		rotate();
		if (!open_current())
			return;
	}
	append(frame, size);
}
