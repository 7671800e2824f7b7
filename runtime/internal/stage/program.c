/* The program's standard streams, and its start. */
#include <fcntl.h>
#include <limits.h>
#include <linux/magic.h>
#include <linux/openat2.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <sys/wait.h>

#include "stage.h"

/* Every other descriptor is closed now, not on exec: the program's own path
 * could name one as /proc/self/fd/N. */
static int set_streams(int in, int out, int err)
{
	if (in < 0 || dup2(in, 0) < 0 || dup2(out, 1) < 0 || dup2(err, 2) < 0)
		return -1;
	return syscall(SYS_close_range, FD_CHANNEL + 1, ~0U, 0);
}

/* With no input, stdin is the container's /dev/null, which is on a read-only
 * mount. Through the host's, root could change the node's mode. */
int op_stdio(struct call *c)
{
	int in = c->num[0] ? FD_STDIN : stage_open(AT_FDCWD, "/dev/null", O_RDWR, RESOLVE_NO_SYMLINKS);

	return set_streams(in, FD_STDOUT, FD_STDERR);
}

/* The pty comes from the container's devpts, so its name means something there. */
int op_terminal(struct call *c)
{
	struct winsize size = { .ws_row = c->num[0], .ws_col = c->num[1] };
	struct statfs fs;
	int unlocked = 0, master, slave;

	master = stage_open(AT_FDCWD, "/dev/pts/ptmx", O_RDWR | O_NOCTTY | O_NONBLOCK, RESOLVE_NO_SYMLINKS);
	if (master < 0 || fstatfs(master, &fs) < 0)
		return -1;
	if (fs.f_type != DEVPTS_SUPER_MAGIC) {
		errno = ENOTTY;
		return -1;
	}
	if (ioctl(master, TIOCSPTLCK, &unlocked) < 0 || ioctl(master, TIOCSWINSZ, &size) < 0)
		return -1;
	slave = ioctl(master, TIOCGPTPEER, O_RDWR | O_NOCTTY);
	if (slave < 0 || ioctl(slave, TIOCSCTTY, 0) < 0)
		return -1;

	/* The master waits out the sweep in the place of stdin. */
	if (dup2(master, 0) < 0 || set_streams(0, slave, slave) < 0)
		return -1;
	c->fd = fcntl(0, F_DUPFD_CLOEXEC, 0);
	return c->fd < 0 || dup2(1, 0) < 0 ? -1 : 0;
}

_Noreturn static void reap_until(pid_t program, const sigset_t *all)
{
	for (;;) {
		int sig = sigwaitinfo(all, NULL), status;
		pid_t pid;

		if (program && sig > 0 && sig != SIGCHLD)
			kill(program, sig);
		else if (sig == SIGTERM)
			_exit(0);
		while ((pid = waitpid(-1, &status, WNOHANG)) > 0)
			if (pid == program)
				_exit(stage_exit_code(status));
	}
}

/* Stays behind as PID 1 to pass signals on and reap orphans. The fork carries
 * on with the plan. With num[0] there is no fork, and so no program. */
int op_init(struct call *c)
{
	sigset_t all, before;
	pid_t program;

	sigfillset(&all);
	if (prctl(PR_SET_DUMPABLE, 0) < 0 || sigprocmask(SIG_SETMASK, &all, &before) < 0)
		return -1;
	program = c->num[0] ? 0 : fork();
	if (program < 0)
		return -1;
	if (program > 0 || c->num[0]) {
		/* Renamed, so that nobody kills it for a supervisor. */
		prctl(PR_SET_NAME, "yoq-init");
		strncpy(program_invocation_name, "yoq-init", strlen(program_invocation_name));
		close(FD_CHANNEL);
		reap_until(program, &all);
	}
	/* In its own foreground group, the program gets a Ctrl-C once, not twice. */
	if (setpgid(0, 0) < 0 || (isatty(0) && tcsetpgrp(0, getpid()) < 0))
		return -1;
	return sigprocmask(SIG_SETMASK, &before, NULL);
}

/* Returns whether the search should go on. */
static bool try_exec(struct call *c, const char *path, char **argv, char **envp)
{
	execve(path, argv, envp);
	if (errno == ENOENT && access(path, F_OK) == 0) {
		c->value = EXEC_NO_INTERPRETER;
		errno = ENOENT;
		return false;
	}
	return errno == ENOENT || errno == ENOTDIR || errno == EACCES;
}

/* Unlike execvp, this never hands a file that it cannot run to the shell. */
int op_exec(struct call *c)
{
	char *search = c->str[0], **envp = c->str + 1 + c->num[0];
	char **argv = calloc(c->num[0] + 1, sizeof(char *));
	int error = ENOENT;

	if (!argv)
		return -1;
	memcpy(argv, c->str + 1, c->num[0] * sizeof(char *));
	if (strchr(argv[0], '/')) {
		try_exec(c, argv[0], argv, envp);
		return -1;
	}
	for (const char *dir; (dir = strsep(&search, ":"));) {
		char path[PATH_MAX];

		if (snprintf(path, sizeof(path), "%s/%s", *dir ? dir : ".", argv[0]) >= PATH_MAX)
			continue;
		if (!try_exec(c, path, argv, envp))
			return -1;
		if (errno == EACCES && access(path, F_OK) == 0)
			error = EACCES;
	}
	errno = error;
	return -1;
}
