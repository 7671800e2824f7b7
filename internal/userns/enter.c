/* Only a process with one thread may change its user namespace, so this runs
 * as a constructor, before the Go runtime has started any. */
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "enter.h"

uid_t userns_uid;
gid_t userns_gid;
int userns_error;
char userns_runtime_dir[PATH_MAX];

/* su leaves XDG_RUNTIME_DIR naming another user's directory. */
static bool use_if_ours(const char *base)
{
	struct stat st;

	return base && *base == '/' && stat(base, &st) == 0 && st.st_uid == geteuid() &&
	       snprintf(userns_runtime_dir, PATH_MAX, "%s/yoq", base) < PATH_MAX;
}

static void choose_runtime_dir(void)
{
	char login[32];

	snprintf(login, sizeof(login), "/run/user/%u", userns_uid);
	if (userns_uid == 0)
		strcpy(userns_runtime_dir, "/run/yoq");
	else if (!use_if_ours(getenv("XDG_RUNTIME_DIR")) && !use_if_ours(login))
		snprintf(userns_runtime_dir, PATH_MAX, "/tmp/yoq-%u", userns_uid);
}

/* The connection stays open, which keeps the keeper from leaving. */
static pid_t find_keeper(void)
{
	struct sockaddr_un addr = { .sun_family = AF_UNIX };
	struct ucred peer;
	socklen_t size = sizeof(peer);
	int dir = open(userns_runtime_dir, O_PATH | O_DIRECTORY | O_CLOEXEC);
	int sock = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);

	snprintf(addr.sun_path, sizeof(addr.sun_path), "/proc/self/fd/%d/" KEEPER_SOCKET, dir);
	if (dir < 0 || connect(sock, (struct sockaddr *)&addr, sizeof(addr)) < 0 ||
	    getsockopt(sock, SOL_SOCKET, SO_PEERCRED, &peer, &size) < 0 || peer.uid != userns_uid) {
		peer.pid = -1;
		close(sock);
	}
	close(dir);
	return peer.pid;
}

static void join_keeper(void)
{
	char path[32];
	pid_t keeper = find_keeper();
	int ns;

	if (keeper < 0)
		return;
	snprintf(path, sizeof(path), "/proc/%d/ns/user", keeper);
	ns = open(path, O_RDONLY | O_CLOEXEC);
	if (ns < 0 || setns(ns, CLONE_NEWUSER) < 0)
		userns_error = errno;
	close(ns);
}

/* Tells the parent how it went, then waits for it to write the id maps. */
static void enter_as_keeper(const char *how)
{
	int result = strcmp(how, "join") == 0 ? setns(NAMESPACE_FD, CLONE_NEWUSER) : unshare(CLONE_NEWUSER);
	unsigned char byte = result < 0 ? errno : 0;

	if (write(HANDSHAKE_FD, &byte, 1) != 1 || result < 0 || read(HANDSHAKE_FD, &byte, 1) != 1)
		_exit(1);
	close(HANDSHAKE_FD);
	close(NAMESPACE_FD);
}

__attribute__((constructor(102))) static void userns_enter(void)
{
	const char *ids = getenv(IDS_VARIABLE), *how = getenv(ENTER_VARIABLE);

	userns_uid = geteuid();
	userns_gid = getegid();
	if (userns_uid == 0 && ids && sscanf(ids, "%u:%u", &userns_uid, &userns_gid) != 2)
		userns_uid = 0;
	choose_runtime_dir();
	if (geteuid() == 0)
		return;
	if (how)
		enter_as_keeper(how);
	else
		join_keeper();
}
