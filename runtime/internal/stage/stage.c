/* The stage's entry point and its interpreter. */
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "stage.h"

static int (*const handlers[OP_COUNT])(struct call *) = {
	[OP_CLONE] = op_clone,
	[OP_SETNS] = op_setns,
	[OP_UNSHARE] = op_unshare,
	[OP_WRITE] = op_write,
	[OP_HOSTNAME] = op_hostname,
	[OP_OVERLAY_ROOT] = op_overlay_root,
	[OP_BIND_ROOT] = op_bind_root,
	[OP_SEND_ROOT] = op_send_root,
	[OP_MOUNT] = op_mount,
	[OP_BIND] = op_bind,
	[OP_MKDIR] = op_mkdir,
	[OP_SYMLINK] = op_symlink,
	[OP_MASK] = op_mask,
	[OP_READONLY] = op_readonly,
	[OP_SEAL] = op_seal,
	[OP_PIVOT] = op_pivot,
	[OP_CHDIR] = op_chdir,
	[OP_STDIO] = op_stdio,
	[OP_TERMINAL] = op_terminal,
	[OP_RLIMIT] = op_rlimit,
	[OP_PRCTL] = op_prctl,
	[OP_UMASK] = op_umask,
	[OP_BOUND] = op_bound,
	[OP_GROUPS] = op_groups,
	[OP_USER] = op_user,
	[OP_CAPABILITIES] = op_capabilities,
	[OP_SECCOMP] = op_seccomp,
	[OP_INIT] = op_init,
	[OP_EXEC] = op_exec,
	[OP_LOG] = op_log,
	[OP_ON_EXIT] = op_on_exit,
	[OP_SUPERVISE] = op_supervise,
};

/* A launcher that goes away has abandoned the launch, so the stage ends too. */
static void read_or_exit(void *data, size_t size)
{
	for (size_t done = 0; done < size;) {
		ssize_t n = TEMP_FAILURE_RETRY(read(FD_CHANNEL, (char *)data + done, size - done));

		if (n <= 0)
			_exit(125);
		done += n;
	}
}

static int run_op(struct op *op, struct call *call)
{
	char *next = (char *)(op + 1);
	int result, saved;

	call->num = op->num;
	call->count = op->count;
	call->str = calloc(op->count + 1, sizeof(char *));
	if (!call->str)
		return -1;
	for (uint32_t i = 0; i < op->count; i++) {
		call->str[i] = next;
		next += strlen(next) + 1;
	}
	result = handlers[op->code](call);
	saved = errno;
	free(call->str);
	errno = saved;
	return result;
}

static void run_batch(char *batch, size_t size)
{
	struct call call = { .fd = -1 };
	int32_t index = 0;

	for (size_t at = 0; at < size; index++) {
		struct op *op = (struct op *)(batch + at);

		if (run_op(op, &call) < 0) {
			stage_reply(index, errno, call.value, -1);
			_exit(125);
		}
		at += sizeof(*op) + op->size;
	}
	if (stage_reply(-1, 0, call.value, call.fd) < 0)
		_exit(125);
	close_fd(&call.fd);
}

_Noreturn void stage_serve(void)
{
	for (;;) {
		uint64_t size;
		char *batch;

		read_or_exit(&size, sizeof(size));
		batch = malloc(size + 1);
		if (!batch)
			_exit(125);
		read_or_exit(batch, size);
		run_batch(batch, size);
		free(batch);
	}
}

/* Runs before the Go runtime starts, while the process has one thread and a
 * few hundred kilobytes of memory, and never returns to it. */
__attribute__((constructor(101))) static void stage_main(void)
{
	sigset_t none;

	if (!getenv(STAGE_VARIABLE))
		return;
	prctl(PR_SET_NAME, "yoq-supervisor");

	/* Nothing of the caller's may reach a container: no stray descriptor,
	 * ignored signal or umask. */
	syscall(SYS_close_range, FD_COUNT, ~0U, 0);
	for (int sig = 1; sig < NSIG; sig++)
		signal(sig, SIG_DFL);
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
	umask(0);
	stage_serve();
}
