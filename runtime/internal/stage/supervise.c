/* The supervisor: copies a process's output to the log and to clients, and
 * records how it ended. Everything after that is left to Go. */
#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>

#include "stage.h"

/* More than a pipe can hold. It ends the last read of a stream to which some
 * survivor of an exec'd process keeps writing. */
#define DRAIN_LIMIT (4 << 20)

enum { WATCH_STDOUT, WATCH_STDERR, WATCH_PROCESS, WATCH_LISTENER, WATCH_CLIENTS };

static struct {
	char *path, **argv, **envp;
} follow_up;

static struct {
	struct frame header;
	char data[FRAME_MAX];
} frame;

static int streams[2] = { -1, -1 }, terminal = -1;

/* The strings outlive the call because OP_SUPERVISE, in the same batch, never returns. */
int op_on_exit(struct call *c)
{
	size_t argc = c->num[0], envc = c->count - 1 - argc;

	follow_up.path = c->str[0];
	follow_up.argv = calloc(argc + 1, sizeof(char *));
	follow_up.envp = calloc(envc + 1, sizeof(char *));
	if (!follow_up.argv || !follow_up.envp)
		return -1;
	memcpy(follow_up.argv, c->str + 1, argc * sizeof(char *));
	memcpy(follow_up.envp, c->str + 1 + argc, envc * sizeof(char *));
	return 0;
}

static int64_t now(void)
{
	struct timespec t;

	clock_gettime(CLOCK_REALTIME, &t);
	return t.tv_sec * INT64_C(1000000000) + t.tv_nsec;
}

static size_t seal_frame(enum frame_kind kind, size_t size)
{
	frame.header = (struct frame){ kind, size, now() };
	return sizeof(frame.header) + size;
}

/* Passes on one read's worth of a stream, and returns its size. */
static size_t copy(int stream)
{
	ssize_t n = streams[stream] < 0 ? 0 : read(streams[stream], frame.data, sizeof(frame.data));
	size_t size;

	if (n <= 0) {
		if (n == 0 || errno != EAGAIN)
			streams[stream] = -1;
		return 0;
	}
	size = seal_frame(FRAME_STDOUT + stream, n);
	stage_log(&frame, size);
	clients_queue(&frame, size);
	return n;
}

static void drain(int stream)
{
	for (size_t total = 0, n; total < DRAIN_LIMIT && (n = copy(stream)); total += n)
		;
}

/* Since Linux 6.15 a pidfd tells the exit status of any process, once its
 * parent has reaped it. These are from <linux/pidfd.h>. */
struct process_info {
	uint64_t mask, cgroup;
	uint32_t ids[11];
	int32_t status;
};
#define GET_PROCESS_INFO _IOWR(0xFF, 11, struct process_info)
#define INFO_EXIT (1 << 3)
#define REAP_WAIT_MS 1000

static int adopted_exit_code(void)
{
	for (int tries = 0; tries < 2; tries++) {
		struct process_info info = { .mask = INFO_EXIT };
		struct pollfd reaped = { .fd = FD_TARGET };

		if (ioctl(FD_TARGET, GET_PROCESS_INFO, &info) < 0)
			break;
		if (info.mask & INFO_EXIT)
			return stage_exit_code(info.status);
		poll(&reaped, 1, REAP_WAIT_MS);
	}
	return -1;
}

static int child_exit_code(void)
{
	int status;

	return wait(&status) < 0 ? -1 : stage_exit_code(status);
}

/* cgroup v1's memory.oom_control and v2's memory.events share this line. */
static bool oom_killed(const char *counters)
{
	static const char key[] = "\noom_kill ";
	scoped int fd = open(counters, O_RDONLY | O_CLOEXEC);
	char text[512] = { 0 }, *line;

	if (fd < 0 || read(fd, text, sizeof(text) - 1) < 0)
		return false;
	line = strstr(text, key);
	return line && atol(line + strlen(key)) > 0;
}

/* Releasing the lock tells other commands that the log and exit file are whole. */
static void record_exit(uint64_t flags, const char *counters)
{
	int code = flags & SUPERVISE_ADOPTED ? adopted_exit_code() : child_exit_code();
	int size;

	drain(WATCH_STDOUT);
	drain(WATCH_STDERR);
	size = snprintf(frame.data, sizeof(frame.data),
			"{\"code\":%d,\"oom_killed\":%s,\"time\":%" PRId64 "}\n", code,
			code != 0 && oom_killed(counters) ? "true" : "false", now());
	if (flags & SUPERVISE_CONTAINER) {
		scoped int file = openat(FD_DIR, EXIT_FILE, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);

		if (file >= 0 && write(file, frame.data, size) != size)
			perror("record exit status");
		flock(FD_DIR, LOCK_UN);
		close(FD_LISTENER);
	}
	clients_queue(&frame, seal_frame(FRAME_EXIT, size));
}

static void serve_until_exit(uint64_t flags, int process)
{
	struct pollfd fds[WATCH_CLIENTS + MAX_CLIENTS];

	do {
		/* A client that is behind holds the program up, as a pipe would. */
		bool behind = clients_behind();
		int clients = clients_watch(fds + WATCH_CLIENTS), had_terminal = terminal;

		if (flags & SUPERVISE_TIED && clients == 0)
			syscall(SYS_pidfd_send_signal, process, SIGKILL, NULL, 0);
		for (int s = WATCH_STDOUT; s <= WATCH_STDERR; s++)
			fds[s] = (struct pollfd){ behind ? -1 : streams[s], POLLIN, 0 };
		fds[WATCH_PROCESS] = (struct pollfd){ process, POLLIN, 0 };
		fds[WATCH_LISTENER] =
			(struct pollfd){ flags & SUPERVISE_CONTAINER ? FD_LISTENER : -1, POLLIN, 0 };
		if (poll(fds, WATCH_CLIENTS + clients, -1) < 0)
			continue;

		clients_serve(fds + WATCH_CLIENTS, clients, &terminal);
		if (terminal != had_terminal) {
			streams[WATCH_STDOUT] = terminal;
			/* With no slave open the master reads EIO, though the
			 * program may yet open /dev/tty again. */
			ioctl(terminal, TIOCGPTPEER, O_RDWR | O_NOCTTY | O_CLOEXEC);
		}
		if (fds[WATCH_LISTENER].revents)
			clients_accept(terminal);
		for (int s = WATCH_STDOUT; s <= WATCH_STDERR; s++)
			if (fds[s].revents)
				copy(s);
	} while (!fds[WATCH_PROCESS].revents);
}

static void serve_until_alone(void)
{
	struct pollfd fds[MAX_CLIENTS];

	for (int clients; (clients = clients_watch(fds)) > 0;)
		if (poll(fds, clients, -1) > 0)
			clients_serve(fds, clients, &terminal);
}

int op_supervise(struct call *c)
{
	uint64_t flags = c->num[0];

	if (flags & SUPERVISE_PIPES) {
		streams[WATCH_STDOUT] = FD_READ_STDOUT;
		streams[WATCH_STDERR] = FD_READ_STDERR;
		if (fcntl(FD_READ_STDOUT, F_SETFL, O_NONBLOCK) < 0 ||
		    fcntl(FD_READ_STDERR, F_SETFL, O_NONBLOCK) < 0)
			return -1;
	}
	if (chdir("/") < 0)
		return -1;
	/* At shutdown both we and the container get SIGTERM. We end when it has. */
	signal(SIGTERM, SIG_IGN);
	stage_reply(-1, 0, 0, -1); /* From here on the launcher is only a client. */
	clients_add(FD_CHANNEL);

	serve_until_exit(flags, flags & SUPERVISE_ADOPTED ? FD_TARGET : stage_child);
	record_exit(flags, c->str[0]);
	serve_until_alone();

	/* A client that cleaned up has emptied the directory, and saved us a Go start. */
	if (follow_up.path && faccessat(FD_DIR, EXIT_FILE, F_OK, 0) == 0) {
		syscall(SYS_close_range, FD_CHANNEL, ~0U, 0);
		umask(0077);
		signal(SIGTERM, SIG_DFL);
		execve(follow_up.path, follow_up.argv, follow_up.envp);
	}
	_exit(0);
}
