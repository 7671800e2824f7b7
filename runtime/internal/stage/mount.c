/* The container's mount table. Each mount is built detached, then moved onto
 * a descriptor of its target, so no path is ever resolved twice. */
#include <fcntl.h>
#include <limits.h>
#include <linux/mount.h>
#include <linux/openat2.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "stage.h"

/* <sys/mount.h> and <linux/mount.h> clash in some versions of glibc. */
#define UMOUNT_DETACH 2
#define MOUNT_DATA_MAX 4096

static int open_host(const char *path, uint64_t flags)
{
	return stage_open(AT_FDCWD, path, O_PATH | flags, RESOLVE_NO_SYMLINKS);
}

static int add_attributes(int mnt, uint64_t attributes, unsigned int flags)
{
	struct mount_attr attr = { .attr_set = attributes };

	if (!attributes)
		return 0;
	if (attributes & MOUNT_ATTR__ATIME)
		attr.attr_clr = MOUNT_ATTR__ATIME;
	return syscall(SYS_mount_setattr, mnt, "", AT_EMPTY_PATH | flags, &attr, sizeof(attr));
}

static int clone_tree(int source, uint64_t attributes, unsigned int flags)
{
	int mnt = syscall(SYS_open_tree, source, "",
			  OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC | AT_EMPTY_PATH | flags);

	if (mnt >= 0 && add_attributes(mnt, attributes, flags) < 0) {
		close_fd(&mnt);
		return -1;
	}
	return mnt;
}

static int configure(int fs, const char *key, const char *value)
{
	return syscall(SYS_fsconfig, fs, value ? FSCONFIG_SET_STRING : FSCONFIG_SET_FLAG, key, value, 0);
}

static int new_filesystem(const char *type, const char *source, char **options, uint64_t attributes)
{
	scoped int fs = syscall(SYS_fsopen, type, FSOPEN_CLOEXEC);

	if (fs < 0 || configure(fs, "source", source) < 0)
		return -1;
	for (; options && *options; options++) {
		char *value = *options, *key = strsep(&value, "=");

		if (configure(fs, key, value) < 0)
			return -1;
	}
	if (syscall(SYS_fsconfig, fs, FSCONFIG_CMD_CREATE, NULL, NULL, 0) < 0)
		return -1;
	return syscall(SYS_fsmount, fs, FSMOUNT_CLOEXEC, attributes);
}

static int move_onto(int mnt, int target)
{
	if (mnt < 0)
		return -1;
	return syscall(SYS_move_mount, mnt, "", target, "",
		       MOVE_MOUNT_F_EMPTY_PATH | MOVE_MOUNT_T_EMPTY_PATH);
}

static int path_of(int fd, char path[PATH_MAX])
{
	char link[32];
	ssize_t n;

	snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
	n = readlink(link, path, PATH_MAX - 2);
	if (n < 0)
		return -1;
	strcpy(path + n, "/");
	return 0;
}

/* Goes by the path, since /sys holds mounts of several kinds. */
static bool is_root_or_kernel(int target)
{
	char root[PATH_MAX], path[PATH_MAX], *inside;

	if (path_of(stage_root, root) < 0 || path_of(target, path) < 0 ||
	    strncmp(path, root, strlen(root)) != 0)
		return true;
	inside = path + strlen(root);
	return !*inside || strncmp(inside, "proc/", 5) == 0 || strncmp(inside, "sys/", 4) == 0;
}

/* An image's symlink must not steer a mount over the root, or into /proc or
 * /sys, where it could hide what confines the container. EXDEV reports that. */
static int attach(int mnt, const char *untrusted, uint64_t flags)
{
	struct stat source, at;

	if (mnt < 0 || fstat(mnt, &source) < 0)
		return -1;

	scoped int target = stage_make_in_root(untrusted, source.st_mode & S_IFMT,
					       flags & TARGET_EXACT ? RESOLVE_NO_SYMLINKS : 0);
	if (target < 0 || fstat(target, &at) < 0)
		return -1;
	if (!(flags & TARGET_IN_KERNEL) && is_root_or_kernel(target)) {
		errno = EXDEV;
		return -1;
	}
	if (S_ISDIR(source.st_mode) != S_ISDIR(at.st_mode)) {
		errno = S_ISDIR(at.st_mode) ? EISDIR : ENOTDIR;
		return -1;
	}
	return move_onto(mnt, target);
}

static int stop_propagation(void)
{
	return syscall(SYS_mount, NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL);
}

/* Directories are named by descriptor number, relative to /proc/self/fd. That
 * fits overlayfs's 500 layers into one page of options, and needs no escaping.
 * The descriptors stay open until OP_STDIO sweeps them away. */
int op_overlay_root(struct call *c)
{
	char data[MOUNT_DATA_MAX];
	size_t n = snprintf(data, sizeof(data), "%s", c->str[1]);

	if (stop_propagation() < 0)
		return -1;
	for (uint32_t i = 2; i < c->count && n < sizeof(data); i++) {
		static const char *const keys[] = { ",upperdir=", ",workdir=", ",lowerdir=" };
		int dir = open_host(c->str[i], O_DIRECTORY);

		if (dir < 0)
			return -1;
		n += snprintf(data + n, sizeof(data) - n, "%s%d", i < 5 ? keys[i - 2] : ":", dir);
	}
	if (n >= sizeof(data)) {
		errno = E2BIG;
		return -1;
	}
	if (chdir("/proc/self/fd") < 0 ||
	    syscall(SYS_mount, "overlay", c->str[0], "overlay", 0, data) < 0)
		return -1;
	stage_root = open_host(c->str[0], O_DIRECTORY);
	return stage_root < 0 ? -1 : 0;
}

int op_bind_root(struct call *c)
{
	scoped int dir = open_host(c->str[0], O_DIRECTORY);

	if (dir < 0 || stop_propagation() < 0)
		return -1;
	stage_root = clone_tree(dir, MOUNT_ATTR_NODEV, AT_RECURSIVE);
	return move_onto(stage_root, dir);
}

int op_send_root(struct call *c)
{
	c->fd = dup(stage_root);
	return c->fd < 0 ? -1 : 0;
}

int op_mount(struct call *c)
{
	scoped int mnt = new_filesystem(c->str[1], c->str[2], c->str + 3, c->num[0]);

	return attach(mnt, c->str[0], c->num[1]);
}

int op_bind(struct call *c)
{
	scoped int source = open_host(c->str[1], c->num[3]);

	if (source < 0)
		return -1;

	scoped int mnt = clone_tree(source, c->num[0], c->num[2] ? AT_RECURSIVE : 0);
	return attach(mnt, c->str[0], c->num[1]);
}

/* Kernels differ in what they put in /proc and /sys, so a path to be masked
 * or made read-only may be missing. */
int op_mask(struct call *c)
{
	scoped int target = stage_open_in_root(c->str[0], 0);
	struct stat st;

	if (target < 0)
		return errno == ENOENT ? 0 : -1;
	if (fstat(target, &st) < 0)
		return -1;
	if (S_ISDIR(st.st_mode)) {
		scoped int empty = new_filesystem("tmpfs", "tmpfs", NULL, MOUNT_ATTR_RDONLY);

		return move_onto(empty, target);
	}

	scoped int null = open_host("/dev/null", 0);
	scoped int mnt = null < 0 ? -1 : clone_tree(null, MOUNT_ATTR_RDONLY, 0);
	return move_onto(mnt, target);
}

int op_readonly(struct call *c)
{
	scoped int target = stage_open_in_root(c->str[0], 0);

	if (target < 0)
		return errno == ENOENT ? 0 : -1;

	scoped int mnt = clone_tree(target, MOUNT_ATTR_RDONLY, AT_RECURSIVE);
	return move_onto(mnt, target);
}

/* Makes one mount read-only, once everything has been mounted inside it. */
int op_seal(struct call *c)
{
	scoped int mnt = stage_open_in_root(c->str[0], 0);

	return mnt < 0 ? -1 : add_attributes(mnt, MOUNT_ATTR_RDONLY, 0);
}

/* pivot_root(".", ".") stacks the old root on the new one, from where it can
 * be detached with no directory to park it in. */
int op_pivot(struct call *c)
{
	(void)c;
	if (fchdir(stage_root) < 0 || syscall(SYS_pivot_root, ".", ".") < 0 ||
	    syscall(SYS_umount2, ".", UMOUNT_DETACH) < 0)
		return -1;
	return chdir("/");
}
