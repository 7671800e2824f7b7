/* Making and joining namespaces and cgroups. */
#include <fcntl.h>
#include <linux/sched.h>
#include <sched.h>
#include <signal.h>
#include <string.h>
#include <sys/syscall.h>

#include "stage.h"

int stage_child = -1;

/* The child drops what is the supervisor's, above all the run directory's
 * lock, and takes its own orders from then on. */
_Noreturn static void become_child(void)
{
	if (dup3(FD_CHILD_CHANNEL, FD_CHANNEL, O_CLOEXEC) < 0 || setsid() < 0)
		_exit(125);
	close(FD_CHILD_CHANNEL);
	syscall(SYS_close_range, FD_BINARY, ~0U, 0);
	stage_serve();
}

int op_clone(struct call *c)
{
	struct clone_args args = {
		.flags = c->num[0] | CLONE_PIDFD,
		.pidfd = (uintptr_t)&stage_child,
		.exit_signal = SIGCHLD,
	};
	scoped int cgroup = -1;

	/* Being born in a cgroup avoids the lock that a migration takes, which
	 * waits for an RCU grace period. */
	if (*c->str[0]) {
		cgroup = open(c->str[0], O_PATH | O_DIRECTORY | O_CLOEXEC);
		if (cgroup < 0)
			return -1;
		args.flags |= CLONE_INTO_CGROUP;
		args.cgroup = cgroup;
	}
	c->value = syscall(SYS_clone3, &args, sizeof(args));
	if (c->value < 0)
		return -1;
	if (c->value == 0)
		become_child();
	for (int fd = FD_CHILD_CHANNEL; fd <= FD_STDERR; fd++)
		close(fd);
	return 0;
}

int op_setns(struct call *c)
{
	return setns(FD_TARGET, c->num[0]);
}

int op_unshare(struct call *c)
{
	return unshare(c->num[0]);
}

int op_write(struct call *c)
{
	scoped int fd = open(c->str[0], O_WRONLY | O_CLOEXEC);

	return fd < 0 || write(fd, c->str[1], strlen(c->str[1])) < 0 ? -1 : 0;
}

int op_hostname(struct call *c)
{
	return sethostname(c->str[0], strlen(c->str[0]));
}
