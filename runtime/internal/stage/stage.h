#pragma once

#include <errno.h>
#include <stdbool.h>
#include <stddef.h>
#include <sys/types.h>
#include <sys/wait.h>
#include <unistd.h>

#include "protocol.h"

/* One op being carried out. A handler returns 0, or -1 with errno set. */
struct call {
	const uint64_t *num;
	char **str; /* NULL-terminated; freed with the batch */
	uint32_t count;
	int32_t value; /* for the reply */
	int fd;        /* for the reply, which closes it; or -1 */
};

static inline void close_fd(const int *fd)
{
	int saved = errno;

	if (*fd >= 0)
		close(*fd);
	errno = saved;
}

/* Closes a descriptor when its variable goes out of scope. */
#define scoped __attribute__((cleanup(close_fd)))

/* A wait status as a shell reports it. */
static inline int stage_exit_code(int status)
{
	return WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status);
}

/* channel.c */
ssize_t stage_send(int sock, const void *data, size_t size, int fd, int flags);
ssize_t stage_receive(int sock, void *data, size_t size, int *fd);
int stage_reply(int32_t failed, int error, int32_t value, int fd);

/* stage.c */
_Noreturn void stage_serve(void);

/* path.c */
extern int stage_root;
int stage_open(int dir, const char *path, uint64_t flags, uint64_t resolve);
int stage_open_in_root(const char *untrusted, uint64_t resolve);
int stage_make_in_root(const char *untrusted, mode_t type, uint64_t resolve);
int op_mkdir(struct call *), op_symlink(struct call *), op_chdir(struct call *);

/* namespace.c */
extern int stage_child; /* a pidfd */
int op_clone(struct call *), op_setns(struct call *), op_unshare(struct call *);
int op_write(struct call *), op_hostname(struct call *);

/* mount.c */
int op_overlay_root(struct call *), op_bind_root(struct call *), op_send_root(struct call *);
int op_mount(struct call *), op_bind(struct call *), op_mask(struct call *);
int op_readonly(struct call *), op_seal(struct call *), op_pivot(struct call *);

/* confine.c */
int op_rlimit(struct call *), op_prctl(struct call *), op_umask(struct call *);
int op_bound(struct call *), op_groups(struct call *), op_user(struct call *);
int op_capabilities(struct call *), op_seccomp(struct call *);

/* program.c */
int op_stdio(struct call *), op_terminal(struct call *);
int op_init(struct call *), op_exec(struct call *);

/* log.c */
int op_log(struct call *);
void stage_log(const void *frame, size_t size);

/* clients.c */
struct pollfd;
void clients_add(int sock);
void clients_accept(int terminal);
void clients_queue(const void *frame, size_t size);
bool clients_behind(void);
int clients_watch(struct pollfd *fds);
void clients_serve(const struct pollfd *fds, int count, int *terminal);

/* supervise.c */
int op_on_exit(struct call *), op_supervise(struct call *);
