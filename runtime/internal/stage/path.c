/* Paths inside the container's root. The image chooses the symlinks on the
 * way, so the kernel resolves each path within the root and we act on the fd. */
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <linux/openat2.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "stage.h"

#define MAX_SYMLINKS 40
#define MAX_RACES 128

int stage_root = -1;

int stage_open(int dir, const char *path, uint64_t flags, uint64_t resolve)
{
	struct open_how how = { .flags = flags | O_CLOEXEC, .resolve = resolve };
	int fd, races = 0;

	/* EAGAIN: a rename or mount, anywhere, overlapped a step through "..". */
	do
		fd = syscall(SYS_openat2, dir, path, &how, sizeof(how));
	while (fd < 0 && errno == EAGAIN && ++races < MAX_RACES);
	return fd;
}

int stage_open_in_root(const char *untrusted, uint64_t resolve)
{
	return stage_open(stage_root, untrusted, O_PATH,
			  RESOLVE_IN_ROOT | RESOLVE_NO_MAGICLINKS | resolve);
}

struct split_path {
	char *dir, *base;
	char dir_space[PATH_MAX], base_space[PATH_MAX];
};

static int split(struct split_path *p, const char *path)
{
	if (strlen(path) >= PATH_MAX) {
		errno = ENAMETOOLONG;
		return -1;
	}
	p->dir = dirname(strcpy(p->dir_space, path));
	p->base = basename(strcpy(p->base_space, path));
	return 0;
}

static int make(const char *untrusted, mode_t type, uint64_t resolve, int *symlinks)
{
	struct split_path p;
	char link[PATH_MAX], followed[2 * PATH_MAX];
	int fd = stage_open_in_root(untrusted, resolve);
	ssize_t n;

	if (fd >= 0 || errno != ENOENT || split(&p, untrusted) < 0)
		return fd;

	scoped int parent = make(p.dir, S_IFDIR, resolve, symlinks);
	if (parent < 0)
		return -1;

	/* A dangling symlink, as /etc/resolv.conf often is: make what it names. */
	n = readlinkat(parent, p.base, link, sizeof(link) - 1);
	if (n > 0) {
		if (++*symlinks > MAX_SYMLINKS) {
			errno = ELOOP;
			return -1;
		}
		link[n] = '\0';
		snprintf(followed, sizeof(followed), "%s/%s", *link == '/' ? "" : p.dir, link);
		return make(followed, type, resolve, symlinks);
	}

	n = type == S_IFDIR ? mkdirat(parent, p.base, 0755) :
			      mknodat(parent, p.base, S_IFREG | 0644, 0);
	if (n < 0 && errno != EEXIST)
		return -1;
	return stage_open_in_root(untrusted, resolve);
}

/* Opens a path, first making it and its parents if it is missing. */
int stage_make_in_root(const char *untrusted, mode_t type, uint64_t resolve)
{
	int symlinks = 0;

	return make(untrusted, type, resolve, &symlinks);
}

int op_mkdir(struct call *c)
{
	scoped int fd = stage_make_in_root(c->str[0], S_IFDIR, 0);

	return fd < 0 ? -1 : 0;
}

int op_symlink(struct call *c)
{
	struct split_path p;

	if (split(&p, c->str[0]) < 0)
		return -1;

	scoped int parent = stage_open_in_root(p.dir, 0);
	if (parent < 0)
		return -1;
	return symlinkat(c->str[1], parent, p.base) < 0 && errno != EEXIST ? -1 : 0;
}

/* Runs after the root is entered. A working directory of /proc/self/fd/N
 * could otherwise lead out of it. */
int op_chdir(struct call *c)
{
	scoped int fd = stage_open(AT_FDCWD, c->str[0], O_PATH | O_DIRECTORY, RESOLVE_NO_MAGICLINKS);

	return fd < 0 ? -1 : fchdir(fd);
}
